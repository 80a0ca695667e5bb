"""Solve an aggregated chain: what a path gains from each cell, in a cycle or in a given time.

Every system is an M-matrix, factored with no pivoting, so small values keep most of their digits.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxrare.core.engine import watch
from jaxrare.markov.kernels.regenerative import Goal
from jaxrare.markov.kernels.splitting.steps import TimedGoal

# Every cell leaks this share of its rate, so that a chain that never returns has a solution.
_LEAK = 1e-12
# Uniformisation is exact, and is used up to this many of the fastest jumps.
_EXPLICIT_JUMPS = 1500
_IMPLICIT_STEPS = 5


class AggregatedChain(NamedTuple):
    """Rates between cells, with the jumps inside a cell on the diagonal. Paths start in cell 0.

    ``counted`` marks the failed cells that count for this branch of ``failed``.
    """

    rates: sparse.csr_array
    failed: np.ndarray
    regenerates: np.ndarray
    counted: np.ndarray

    def visits(self, absorbing: bool = False) -> np.ndarray:
        """The mean jumps from each cell in a cycle, which failure ends if it is ``absorbing``."""
        start = np.eye(1, len(self.failed))[0]
        return self._cycle_solver(absorbing)(start, "T") * self.rates.sum(axis=1)

    def cycle_values(self, goal: Goal) -> np.ndarray:
        """The mean of ``goal`` over the rest of a cycle."""
        gains = {"uptime": ~self.failed, "cycle": np.ones_like(self.failed)}.get(goal, self.counted)
        return self._cycle_solver(goal in ("failure", "uptime"))(gains.astype(float), "N")

    def long_run(self, goal: TimedGoal) -> float:
        """The long-run share of time in the counted cells, or the mean hazard rate into them."""
        gained, elapsed = self.discounted(goal, np.inf)[:, 0]
        return gained / elapsed

    def discounted(self, goal: TimedGoal, scale: float) -> np.ndarray:
        """``[2, cell]``: ``goal`` and the time, summed over a future that fades on this scale.

        At a scale of 0 they are the rates at which the two accrue now.
        """
        rates = self._final(goal), 1.0 * (~self.failed | (goal == "down"))
        if not scale:
            return np.stack(rates)
        between, out = self._between(goal != "down")
        solve = _solver(between, out + max(1 / scale, _LEAK * out.max(initial=0) * 10, 1e-300))
        return np.stack([solve(rate, "N") for rate in rates])

    def timed_values(
        self, goals: tuple[TimedGoal, ...], unit: float, discrete: bool
    ) -> Iterator[np.ndarray]:
        """``[cell, goal]`` for paths whose lengths are ``unit`` times each of :func:`lengths`.

        Failure ends a path, unless the goal is "down". The last column is the chance to go on.
        """
        alive = 1.0 * (~self.failed | ("down" in goals))
        values = np.column_stack([*map(self._final, goals), alive])
        return self._evolved(values, *self._between("down" not in goals), unit, discrete)

    def distributions(self, start: np.ndarray, unit: float) -> Iterator[np.ndarray]:
        """Where paths that end at failure are, at the same times as in :meth:`timed_values`."""
        between, out = self._between(True)
        return self._evolved(start, between.T.tocsr(), out, unit, False)

    @staticmethod
    def _evolved(
        values: np.ndarray, between: sparse.csr_array, out: np.ndarray, unit: float, discrete: bool
    ) -> Iterator[np.ndarray]:
        fastest = 1.0 if discrete else max(out.max(), 1e-300)
        jump = (between + sparse.diags_array(np.maximum(fastest - out, 0))) / fastest
        length, solver_step, solve = 0, 0.0, None
        for later in lengths():
            watch.check()
            step, length = (later - length) * unit, later
            if length * unit * fastest <= _EXPLICIT_JUMPS:
                values = _explicit(jump, values, step * fastest, discrete)
            else:
                if solve is None or step != solver_step:
                    solver_step, solve = step, _solver(between, out + _IMPLICIT_STEPS / step)
                for _ in range(_IMPLICIT_STEPS):
                    values = solve(values * (_IMPLICIT_STEPS / step), "N")
            yield values

    def _final(self, goal: TimedGoal) -> np.ndarray:
        counted = self.counted.astype(float)
        return (self.rates @ counted) * ~self.failed if goal == "density" else counted

    def _between(self, absorbing: bool) -> tuple[sparse.csr_array, np.ndarray]:
        """The rates to other cells, and their sums."""
        edges = self.rates.tocoo()
        kept = (edges.row != edges.col) & ~(absorbing & self.failed[edges.row])
        between = sparse.csr_array(
            (edges.data[kept], (edges.row[kept], edges.col[kept])), edges.shape
        )
        return between, between.sum(axis=1)

    def _cycle_solver(self, absorbing: bool) -> Callable[[np.ndarray, str], np.ndarray]:
        between, out = self._between(absorbing)
        # A jump inside the regeneration set ends a cycle too.
        out = out + self.rates.diagonal() * self.regenerates
        onward = between @ sparse.diags_array(1.0 * ~self.regenerates)
        # A dead end holds a path for so long that paths are drawn there, and report it.
        dead_end = np.where(absorbing & self.failed, 1, _LEAK * out[out > 0].min(initial=1))
        return _solver(onward, np.where(out > 0, out * (1 + _LEAK), dead_end))


def lengths() -> Iterator[int]:
    """0 to 12, then 14, 16 and so on: six equal steps to each doubling."""
    yield from range(6)
    for power in range(200):
        yield from (part << power for part in range(6, 12))


def _solver(
    between: sparse.csr_array, diagonal: np.ndarray
) -> Callable[[np.ndarray, str], np.ndarray]:
    from scipy.sparse.linalg import splu

    matrix = sparse.csc_array(sparse.diags_array(diagonal) - between)
    options = {"SymmetricMode": True, "Equil": False}
    factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return lambda source, transposed: np.maximum(factors.solve(source, transposed), 0)


def _explicit(
    jump: sparse.csr_array, values: np.ndarray, mean: float, discrete: bool
) -> np.ndarray:
    """``values`` before ``mean`` more jumps, or a Poisson number of them with that mean."""
    if discrete or mean == 0:
        for _ in range(round(mean)):
            values = jump @ values
        return values
    total, chance = np.zeros_like(values), np.exp(-mean)
    for count in range(1, int(mean + 6 * mean**0.5) + 20):
        total += chance * values
        values, chance = jump @ values, chance * mean / count
    return total
