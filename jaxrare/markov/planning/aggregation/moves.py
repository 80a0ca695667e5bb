"""The moves out of many states, each held as the few entries that it changes."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrare.core import TracedFunction
from jaxrare.core.engine import watch
from jaxrare.core.tracing.compilation import lean_filter_jit
from jaxrare.markov.kernels.splitting.cells import Aggregation, coded, margins_of
from jaxrare.markov.model.chain import Chain
from jaxrare.markov.model.rows import check_rows, row_tolerance

# The successors of a batch have about this many entries, to fit a cache.
_BATCH_ENTRIES = 2**20


class Kinds(NamedTuple):
    """What the chain's sets say of some states."""

    failed: np.ndarray
    regenerates: np.ndarray
    margins: np.ndarray


class Moves(NamedTuple):
    """The transitions from flat ``states`` to other states, in the order of their ``row``.

    ``kinds`` describes the targets, and ``own`` the states. Change i sets ``entry[i]`` to
    ``value[i]`` in the target of ``move[i]``.
    """

    states: np.ndarray
    own: Kinds
    row: np.ndarray
    slot: np.ndarray
    weight: np.ndarray
    kinds: Kinds
    move: np.ndarray
    entry: np.ndarray
    value: np.ndarray

    @property
    def rate(self) -> np.ndarray:
        """The total weight out of each state."""
        return np.bincount(self.row, self.weight, len(self.states))

    @property
    def old_value(self) -> np.ndarray:
        """What each change replaces."""
        return self.states[self.row[self.move], self.entry]

    def targets(self, chosen: np.ndarray) -> np.ndarray:
        """The states that the ``chosen`` moves lead to."""
        first, last = (np.searchsorted(self.move, chosen, side) for side in ("left", "right"))
        owner = np.repeat(np.arange(len(chosen)), last - first)
        changes = np.arange(len(owner)) + (last - np.cumsum(last - first))[owner]
        targets = self.states[self.row[chosen]]
        targets[owner, self.entry[changes]] = self.value[changes]
        return targets

    def keys(self, cells: Aggregation) -> tuple[np.ndarray, np.ndarray]:
        """The cells of the states and those of the targets, each with a column for each branch."""
        sums, histogram = cells.sums(self.states, np), cells.histogram.T[self.entry]
        new, old = (x.astype(np.uint32)[:, None] for x in (self.value, self.old_value))
        change = cells.words.T[self.entry] * (coded(new, histogram, np) - coded(old, histogram, np))
        if len(self.move) > len(self.row):
            first = np.searchsorted(self.move, np.arange(len(self.row)))
            change = np.add.reduceat(change, first, dtype=np.uint32)

        def keys(sums: np.ndarray, kinds: Kinds) -> np.ndarray:
            return cells.keys(
                sums, cells.levels(kinds.margins, np), kinds.failed, kinds.regenerates
            )

        return keys(sums, self.own), keys(sums[self.row] + change, self.kinds)

    def draw(self, appeal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A move from each state that has any ``appeal``, in proportion to it."""
        return draw_by_group(self.row, appeal, 1, rng)[1].ravel()


def draw_by_group(
    group: np.ndarray, weight: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The groups that have weight, and ``count`` members of each by systematic resampling."""
    members = np.flatnonzero(weight > 0)
    members = members[np.argsort(group[members], kind="stable")]
    totals = np.bincount(group[members], weight[members])
    groups = np.flatnonzero(totals)
    running = np.cumsum(weight[members] / totals[group[members]])
    inside = (np.arange(count) + rng.uniform(1e-6, 1 - 1e-6, (len(groups), 1))) / count
    return groups, members[np.searchsorted(running, np.arange(len(groups))[:, None] + inside)]


class Expander:
    """Lists the moves of a concrete chain, by one compiled program."""

    def __init__(self, chain: Chain, score: TracedFunction | None = None) -> None:
        self.chain, self.score = chain, score
        self.initial = np.asarray(chain.initial).reshape(1, -1)
        entries = chain.slots * self.initial.size
        self._batch = int(np.clip(2 ** np.floor(np.log2(_BATCH_ENTRIES / entries)), 8, 256))
        self.microseconds = 1 + 0.15 * chain.slots + entries / 400
        """About how long a state takes, for budgets that must not depend on the machine."""

    def __call__(self, states: np.ndarray, checked: bool = True) -> Moves:
        """The moves out of flat states. If ``checked``, an invalid row raises an error."""
        parts, count = [], 0
        for start in range(0, len(states), self._batch):
            watch.check()
            batch = states[start : start + self._batch]
            targets, weights, changed, own, kinds = self._evaluate(batch)
            if checked:
                named = batch.reshape(-1, *self.chain.initial.shape)
                check_rows(named, weights, self.chain.continuous, row_tolerance(weights.dtype))
            changes = np.flatnonzero(changed)
            slots, entry = np.divmod(changes, changed.shape[2])
            first = np.diff(slots, prepend=-1) > 0
            at = row, slot = np.divmod(slots[first], changed.shape[1])
            columns = start + row, slot, weights[at].astype(float), Kinds(*(x[at] for x in kinds))
            move = count + np.cumsum(first) - 1
            parts.append((own, *columns, move, entry, targets.reshape(-1)[changes]))
            count += len(row)
        return Moves(states, *jax.tree.map(lambda *columns: np.concatenate(columns), *parts))

    def margins(self, states: np.ndarray) -> np.ndarray:
        """The margins of flat states, which need not be reachable."""
        batches = np.split(states, range(self._batch, len(states), self._batch))
        return np.concatenate([self._evaluate(batch)[3].margins for batch in batches])

    def _evaluate(self, batch: np.ndarray) -> Any:
        filled = batch[np.minimum(np.arange(self._batch), len(batch) - 1)]
        results = _successors(self.chain, self.score, filled)
        return jax.tree.map(lambda x: np.asarray(x)[: len(batch)], results)


@lean_filter_jit
def _successors(chain: Chain, score: TracedFunction | None, states: Any) -> Any:
    def kind(state: Array) -> Any:
        return chain.is_failed(state), chain.is_regeneration(state), margins_of(chain, score, state)

    def one_row(flat: Array) -> Any:
        state = flat.reshape(chain.initial.shape)
        targets, weights = chain.transitions(state, chain.params)
        flat_targets = targets.reshape(chain.slots, -1)
        changed = (flat_targets != flat) & (weights > 0)[:, None]
        return flat_targets, weights, changed, Kinds(*kind(state)), jax.vmap(kind)(targets)

    return jax.vmap(one_row)(states)
