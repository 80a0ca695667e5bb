"""Number the reachable states of a chain and store its rates, within limits."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxrare.core import TooLarge
from jaxrare.core.engine import watch
from jaxrare.markov.exact.host.lookahead import Lookahead
from jaxrare.markov.exact.host.views import ChainView, Moves, Stops
from jaxrare.markov.planning.states import StateIndex

_FIRST_BATCH, _LARGEST_BATCH, _ENTRIES_AT_ONCE = 64, 2**15, 2**22
# The search looks ahead once it has made this many calls, whenever its frontier is this narrow.
_DEEP, _NARROW = 24, 256
# The width of the frontier is no reason to give up before this many states.
_SURELY_TRIED = 100_000


class Limits(NamedTuple):
    """The most states to expand, numbers to compute, and states that wait to be expanded."""

    states: int
    entries: float = math.inf
    frontier: float = math.inf
    depth: float = math.inf


BRIEF_LIMITS = Limits(1_000_000, entries=5e6, frontier=40_000)
"""About a second of exploring. A frontier this wide is that of a far larger chain."""


class Space(NamedTuple):
    """Numbered states, of which the first ``roots`` are initial.

    Only the ``expanded`` states have their rates, or probabilities, here. Self-loops are kept
    apart in ``loops``. A state that the search had no room for is ``cut_off``.
    """

    codes: np.ndarray
    roots: int
    rates: sparse.csr_array
    loops: np.ndarray
    expanded: np.ndarray
    cut_off: np.ndarray
    continuous: bool

    @property
    def size(self) -> int:
        return len(self.codes)


def explore(view: ChainView, stops: Stops | None, limits: Limits) -> Space:
    """The states up to those that stop the search. Past a limit it raises TooLarge at once."""
    if view.whole_space is not None and view.whole_space.size <= limits.states:
        return view.whole_space
    search = Search(view, stops)
    if not search.by_breadth(limits):
        raise TooLarge(
            f"The chain has more than {min(search.found, limits.states):,} states to enumerate, "
            f"past the budget of Exact(max_states={limits.states}). Raise max_states, or use a "
            "sampler such as ZVA."
        )
    return search.space()


class Search:
    """A search that can be continued, by breadth or by probability."""

    def __init__(self, view: ChainView, stops: Stops | None) -> None:
        self._view, self._stops = view, stops
        self._index = StateIndex(view.initial.shape[1:])
        self._index.add(view.initial)
        self._roots = len(self._index)
        self._parts: list[tuple[np.ndarray, ...]] = []
        # These grow in place, where joining many parts would hold every transition twice.
        self._targets, self._weights = bytearray(), bytearray()
        self._waiting, self._chances = np.zeros(0, int), np.zeros(0)
        self._visited = self._entries = 0
        self._batch = min(_FIRST_BATCH, max(_ENTRIES_AT_ONCE // view.entries_per_state, 1))
        self.expanded = self.calls = 0

    @property
    def codes(self) -> np.ndarray:
        return self._index.states

    @property
    def found(self) -> int:
        return len(self._index)

    def by_breadth(self, limits: Limits) -> bool:
        """Expand the states in the order in which they turn up. False if a limit came first."""
        watch.phase("exploring states")
        lookahead, depth, patience = Lookahead(self._view, self._stops), 0, _DEEP
        while self._visited < self.found:
            if self._is_past(limits) or depth >= limits.depth:
                return False
            stop = min(self.found, self._visited + self._batch)
            self._expand(np.arange(self._visited, stop))
            self._visited, depth = stop, depth + 1
            if depth > patience and 0 < self.found - stop < _NARROW:
                before = self.found
                ahead, levels = lookahead.beyond(self.codes[stop:], limits.depth - depth)
                if levels:
                    self._index.add(ahead)
                    # Where it finds little, it costs more than it saves.
                    patience = depth if self.found > before + len(ahead) // 2 + _DEEP else 2 * depth
                    depth += min(levels, self.found - before)
        return self.expanded <= limits.states

    def by_probability(self, limits: Limits) -> bool:
        """Expand first the states with the likeliest paths. False if a limit came first."""
        watch.phase("exploring the likeliest states")
        if not self._parts:
            self._waiting, self._chances = np.arange(self._roots), np.zeros(self._roots)
        while len(self._waiting):
            if self.expanded >= limits.states or self._entries > limits.entries:
                return False
            # The likeliest third goes together, or a wide frontier would take a call a state.
            count = min(-(-len(self._waiting) // 3), self._batch)
            order = np.argpartition(-self._chances, count - 1)
            now, later = order[:count], order[count:]
            now = now[np.argsort(self._waiting[now])]
            numbers, before = self._waiting[now], self.found
            sources, targets, weights = self._expand(numbers)
            row = np.searchsorted(numbers, sources)
            reached = self._chances[now][row] + np.log(weights / np.bincount(row, weights)[row])
            waiting = np.concatenate([self._waiting[np.sort(later)], np.arange(before, self.found)])
            chances = np.full(len(waiting), -np.inf)
            chances[: len(later)] = self._chances[np.sort(later)]
            place = np.searchsorted(waiting, targets)
            waits = np.append(waiting, -1)[place] == targets
            np.logaddexp.at(chances, place[waits], reached[waits])
            self._waiting, self._chances = waiting, chances
        return True

    def space(self) -> Space:
        """What has been found so far."""
        size = self.found
        numbers, counts, loops = map(np.concatenate, zip(*self._parts, strict=True))
        self._parts = [(numbers, counts, loops)]
        targets, weights = np.frombuffer(self._targets, np.int32), np.frombuffer(self._weights)
        if self._visited < size:
            targets, weights = targets.copy(), weights.copy()
        place, expanded = np.full(size, len(numbers)), np.zeros(size, bool)
        place[numbers], expanded[numbers] = np.arange(len(numbers)), True
        if np.all(np.diff(numbers) > 0) and not len(self._waiting):
            starts = np.cumsum(np.append(0, np.append(counts, 0)[place]), dtype=np.int32)
            rates = sparse.csr_array((weights, targets, starts), (size, size))
        else:
            starts = np.cumsum(np.concatenate([[0], counts, [0]]), dtype=np.int32)
            rates = sparse.csr_array((weights, targets, starts), (len(numbers) + 1, size))[place]
        rates.sum_duplicates()
        cut_off = np.zeros(size, bool)
        if len(self._waiting):
            cut_off[self._waiting] = ~self._stopped(self._waiting)
        loops, continuous = np.append(loops, 0)[place], self._view.continuous
        space = Space(self.codes.copy(), self._roots, rates, loops, expanded, cut_off, continuous)
        if expanded.all():
            self._view.whole_space = space
        return space

    def _is_past(self, limits: Limits) -> bool:
        waiting = self.found - self._visited
        # Waiting states may yet turn out to stop the search, but they take memory too.
        states = self.found if self._stops is None else max(self.expanded, (self.found - 1e6) / 3)
        too_wide = waiting > limits.frontier and self.expanded > _SURELY_TRIED
        entries = max(self._entries, self.codes.size / 2)
        return states > limits.states or entries > limits.entries or too_wide

    def _stopped(self, numbers: np.ndarray) -> np.ndarray:
        if self._stops is None:
            return np.zeros(len(numbers), bool)
        return self._stops(self.codes[numbers], numbers < self._roots)

    def _expand(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Store the moves out of these states, and return those that are no self-loops."""
        watch.check()
        view, numbers = self._view, numbers[~self._stopped(numbers)]
        codes, count = self.codes[numbers], len(numbers)
        row, weights, successors = (
            view.moves(codes) if count else Moves(numbers, np.zeros(0), codes)
        )
        if not np.isfinite(weights).all():
            view.explain(codes[row[~np.isfinite(weights)][:1]])
            raise ValueError("A transition has a weight that is negative or not finite.")
        if not view.continuous:
            weights = weights / np.bincount(row, weights)[row]
        targets = self._index.add(successors)
        loop = targets == numbers[row]
        loops = np.bincount(row[loop], weights[loop], count).astype(float)
        row, targets, weights = row[~loop], targets[~loop].astype(np.int32), weights[~loop]
        counts = np.bincount(row, minlength=count)
        self._parts.append((numbers.astype(np.int32), counts.astype(np.int32), loops))
        self._targets += targets.tobytes()
        self._weights += weights.astype(float).tobytes()
        # A wide state counts for more, by the time and the memory that it takes.
        entries = max(successors.size, count * view.entries_per_state)
        self._entries += len(successors) + entries // 16
        self.expanded, self.calls = self.expanded + count, self.calls + 1
        fitting = _ENTRIES_AT_ONCE * count // entries if entries else self._batch
        self._batch = max(min(4 * self._batch, fitting, _LARGEST_BATCH), 1)
        return numbers[row], targets, weights
