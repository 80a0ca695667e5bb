"""What accrues until a system is left: by elimination where that is cheap, or else by iteration."""

import contextlib
import functools

import numpy as np
from scipy import sparse

from jaxrare.core import TooLarge
from jaxrare.markov.exact.solvers import elimination, graph
from jaxrare.markov.exact.solvers.iteration import Iteration, Stalled
from jaxrare.markov.exact.solvers.system import Budget, OutOfRange, System

# Elimination goes first if it takes no more multiplications than this, or the band is narrow.
_CHEAP, _NARROW_BAND = 1e9, 20
_MOST_ORDERED, _MOST_COPIED = 2e7, 4e7
# An iterated result with a wider bound than this gives way to elimination, if that fits.
_GOOD_ERROR, _USEFUL_ERROR = 1e-6, 1e-2
# A move is rare below this share of its state's rates.
_RARE = 1e-3
_MOST_HUBS = 32


class LinearSolver:
    """Solves for a system that is left with certainty from every state."""

    def __init__(self, system: System, budget: Budget) -> None:
        self._budget = budget
        self._rounds, self._rest = elimination.eliminate_free(system, budget)
        self._iterated: _Iterated | None = None
        if _is_cheap(self._rest):
            self._rounds += elimination.eliminate_all(self._rest, budget)
        else:
            self._iterated = _Iterated(self._rest, budget)

    def accrued(self, source: np.ndarray) -> tuple[np.ndarray, float]:
        """The mean total from each state of what accrues at these rates, and its error bound."""
        return self._solve(source, transposed=False)

    def occupation(self, start: np.ndarray) -> np.ndarray:
        """The mean time in each state, from a start with these weights."""
        return self._solve(start, transposed=True)[0]

    def _solve(self, source: np.ndarray, transposed: bool) -> tuple[np.ndarray, float]:
        rounds = [step.transposed() if transposed else step for step in self._rounds]
        values, parts = elimination.fold(rounds, source)
        error = 0.0
        if self._iterated:
            error = np.inf
            with contextlib.suppress(Stalled):
                values, error = self._iterated.solve(values, transposed)
            if error > _GOOD_ERROR and self._eliminate(needed=error > _USEFUL_ERROR):
                return self._solve(source, transposed)
        values = elimination.unfold(rounds, values, parts)
        if not np.isfinite(values).all():
            raise OutOfRange
        return values, error

    def _eliminate(self, needed: bool) -> bool:
        budget = self._budget if needed else Budget(min(self._budget.left, 10 * _CHEAP))
        try:
            self._rounds += elimination.eliminate_all(self._rest, budget)
        except TooLarge:
            if needed:
                raise
            return False
        self._iterated = None
        return True


class InPlaceSolver:
    """As :class:`LinearSolver` for the ``live`` states, by iteration alone and with no copy."""

    def __init__(self, rates: sparse.csr_array, live: np.ndarray, budget: Budget) -> None:
        self._live, self._budget = live, budget
        exits = live * (rates @ (1.0 * ~live))
        self._iterated = _Iterated(System(rates, exits), budget, live)

    def accrued(self, source: np.ndarray) -> tuple[np.ndarray, float]:
        return self._solve(source, transposed=False)

    def occupation(self, start: np.ndarray) -> np.ndarray:
        return self._solve(start, transposed=True)[0]

    def _solve(self, source: np.ndarray, transposed: bool) -> tuple[np.ndarray, float]:
        whole = np.zeros(len(self._live))
        whole[self._live] = source
        with contextlib.suppress(Stalled):
            values, error = self._iterated.solve(whole, transposed)
            if error <= _USEFUL_ERROR:
                return values[self._live], error
        raise TooLarge(
            "Iteration stalls on this chain, and it is too large to eliminate: use a sampler such "
            "as Splitting."
        )


def solver_for(
    rates: sparse.csr_array, live: np.ndarray, budget: Budget
) -> LinearSolver | InPlaceSolver:
    """A solver for the ``live`` states, for which a move to any other is an exit."""
    if rates.nnz > _MOST_COPIED and live.mean() > 0.5:
        return InPlaceSolver(rates, live, budget)
    return LinearSolver(System(rates, np.zeros(len(live))).without(~live), budget)


def _is_cheap(system: System) -> bool:
    from scipy.sparse import csgraph

    if system.size**3 / 3 <= _CHEAP:
        return True
    if system.rates.nnz > _MOST_ORDERED:
        return False
    order = csgraph.reverse_cuthill_mckee(system.rates)
    place, moves = np.argsort(order), system.rates.tocoo()
    ends, first = (place[moves.row], place[moves.col]), np.arange(system.size)
    np.minimum.at(first, np.maximum(*ends), np.minimum(*ends))
    banded = np.sum((np.arange(system.size) - first) ** 2.0)
    return bool(banded <= max(_CHEAP / 8, system.size * _NARROW_BAND**2))


class _Iterated:
    """Iterates between visits to a few hubs, and eliminates the small chain of those visits.

    A stiff chain may return to a state 1e20 times before it exits, which no iteration could
    follow. Between two visits to such a hub it makes few jumps. If ``live`` is given, the rates
    hold the exits too, as moves to the other states.
    """

    def __init__(self, system: System, budget: Budget, live: np.ndarray | None = None) -> None:
        self._system, self._budget = system, budget
        totals = system.totals()
        if live is not None:
            totals = np.where(live, system.rates @ np.ones(system.size), np.inf)
        self._hubs = _hubs(system, totals)
        self._share = 1 / totals
        self._share[self._hubs] = 0
        ends = (self._share == 0) | (system.exits >= _RARE * totals)
        # Sweeping outwards from where paths end needs a copy of the rates, in that order.
        fits = system.rates.nnz <= _MOST_ORDERED
        self._levels = graph.moves_until(system.rates, ends) if fits and ends.any() else None
        self._backward = Iteration(system.rates, self._share, self._levels, budget)
        self._from_hubs = system.rates[self._hubs]

    def solve(self, source: np.ndarray, transposed: bool) -> tuple[np.ndarray, float]:
        between = self._forward_between if transposed else self._between
        values, error = between(source)
        if not len(self._hubs):
            return values, error
        rounds, into_hubs, hub_error = self._hub_chain
        entering, leaving = self._from_hubs, into_hubs
        if transposed:
            rounds = [step.transposed() for step in rounds]
            entering, leaving = leaving.T, entering.T
        folded = elimination.fold(rounds, source[self._hubs] + entering @ values)
        at_hubs = elimination.unfold(rounds, *folded)
        onward, last_error = between(leaving @ at_hubs)
        values += onward
        values[self._hubs] = at_hubs
        return values, 0.0 if transposed else error + hub_error + last_error

    @functools.cached_property
    def _hub_chain(self) -> tuple[list[elimination.Round], np.ndarray, float]:
        count, into_hubs = len(self._hubs), self._system.rates[:, self._hubs]
        table, worst = np.zeros((count, count + 1)), 0.0
        for column in range(count == 1, count + 1):
            rates = into_hubs[:, [column]].toarray()[:, 0] if column < count else self._system.exits
            chances, error = self._between(rates)
            table[:, column] = rates[self._hubs] + self._from_hubs @ chances
            worst = max(worst, error)
        # The result is a ratio of sums of products, each with at most one rate from every hub.
        error = float(np.expm1(2 * count * worst))
        return elimination.dense_rounds(table[:, :-1], table[:, -1]), into_hubs, error

    def _between(self, source: np.ndarray) -> tuple[np.ndarray, float]:
        source = source * self._share
        values = self._backward.solve(source)
        return values, self._backward.error(source, values)

    @functools.cached_property
    def _forward(self) -> Iteration:
        return Iteration(self._system.rates.T.tocsr(), self._share, self._levels, self._budget)

    def _forward_between(self, source: np.ndarray) -> tuple[np.ndarray, float]:
        return self._forward.solve(source * self._share), 0.0


def _hubs(system: System, totals: np.ndarray) -> np.ndarray:
    """The busiest state of each class that only rare moves leave, and of all if exits are rare."""
    least = _RARE * totals
    leaks = (system.exits >= least) | np.isinf(totals)
    classes = graph.closed_classes(graph.likely_moves(system.rates, least), leaks)
    mass = graph.gathered(system.rates, totals) * np.isfinite(totals)
    hubs = graph.heaviest(classes, mass)
    hubs = hubs[np.argsort(-mass[hubs])[:_MOST_HUBS]]
    if mass @ (system.exits / totals) < _RARE * mass.max():
        hubs = np.union1d(hubs, [mass.argmax()])
    return hubs
