"""Solve ``x = b + P x`` by iteration, for a jump chain P, with a bound on each entry's error.

The inverse of ``I - P`` has no negative entry. So if ``y - P y`` is at least the size of the
residual, then y bounds the error. Such a y comes from one more solution, which may be rough.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from jaxrare.markov.exact.solvers.system import EPS, Budget, OutOfRange

# Entries below this are held to an absolute error.
_TINY = 1e-280
_BLOCKS, _LEAST_BLOCK = 256, 1024
# Levels that are this many times thinner than a block are merged.
_THINNEST = 8
_SWEEPS_AT_ONCE = 4
_KRYLOV_STEPS, _KRYLOV_GAIN = 1500, 1e-8
# Past this size, the last two digits are not worth their time.
_LARGE = 100_000
_GOOD_ERROR = 1e-9


class Stalled(Exception):
    """The iteration makes no more progress, and its result has no useful bound."""


class Iteration:
    """Block Gauss-Seidel sweeps, forwards and backwards, under a Krylov method if they are slow.

    P is ``rates`` with each row times its ``share``. Blocks follow the ``levels`` if there are any.
    """

    def __init__(
        self, rates: sparse.csr_array, share: np.ndarray, levels: np.ndarray | None, budget: Budget
    ) -> None:
        size = len(share)
        length = max(size // _BLOCKS, _LEAST_BLOCK)
        self._blocks: list[tuple[Any, sparse.csr_array, np.ndarray]]
        if levels is None:
            runs = [slice(start, min(start + length, size)) for start in range(0, size, length)]
            self._blocks = [(rows, _view(rates, rows), share[rows]) for rows in runs]
        else:
            self._blocks = [(rows, rates[rows], share[rows]) for rows in _by_level(levels, length)]
        self._rates, self._share = rates, share
        self._rounding = ((np.diff(rates.indptr) + 4) * EPS).astype(np.float32)
        self._budget, self._cost = budget, 2 * rates.nnz + 10 * size
        self._proof: tuple[np.ndarray, np.ndarray] | None = None

    def solve(self, source: np.ndarray) -> np.ndarray:
        """The solution, as near as rounding lets it come."""
        slack = 100 if len(source) > _LARGE else 2
        return self._converge(
            source, lambda x: slack * self._rounding * np.maximum(x, _TINY), rough=False
        )

    def error(self, source: np.ndarray, x: np.ndarray) -> float:
        """A bound on the relative error of every entry of ``x``."""
        if not source.any():
            return 0.0
        scale = np.maximum(x, _TINY)
        residual = np.abs(self._residual(source, x)) + self._rounding * scale

        def bound(y: np.ndarray, gain: np.ndarray) -> float:
            return float(np.max(residual / gain) * np.max(y / scale))

        # The last y serves again if the two solutions have much the same shape.
        if self._proof is None or bound(*self._proof) > _GOOD_ERROR:
            y = self._converge(scale, lambda _: scale / 2, rough=True)
            gain = scale - self._residual(scale, y) - self._rounding * (y + scale)
            if not gain.min() > 0:
                raise Stalled
            self._proof = y, gain
        return bound(*self._proof)

    def _converge(
        self, source: np.ndarray, allowed: Callable[[np.ndarray], np.ndarray], rough: bool
    ) -> np.ndarray:
        """An x whose residual is allowed. The source of a ``rough`` one has the shape of x."""

        def excess(x: np.ndarray) -> float:
            if not np.isfinite(x).all():
                raise OutOfRange
            return float(np.max(np.abs(self._residual(source, x)) / allowed(x)))

        x, history = source.copy(), [math.inf] * 2
        while len(history) < 5 or history[-1] < history[-3] / 10:
            for _ in range(_SWEEPS_AT_ONCE):
                self._sweep(source, x)
            history.append(excess(x))
            if history[-1] <= 1:
                return x
        # A Krylov method gets the large entries right. Each round then looks at smaller ones.
        floor, now, best = _TINY if rough else x.max(), history[-1], math.inf
        while True:
            in_view = floor <= max(x[x > 0].min(), _TINY)
            gain = np.clip(0.02 / now, _KRYLOV_GAIN, 1e-3) if in_view else _KRYLOV_GAIN
            x = self._corrected(source, x, np.maximum(x, floor), gain)
            now = excess(x)
            if now <= 1 or (in_view and now > best / 2):
                return x
            best = min(best, now) if in_view else best
            floor = max(floor * 10 * _KRYLOV_GAIN, _TINY)

    def _corrected(
        self, source: np.ndarray, x: np.ndarray, scale: np.ndarray, gain: float
    ) -> np.ndarray:
        from scipy.sparse import linalg

        def apply(z: np.ndarray) -> np.ndarray:
            swept = self._sweep(None, scale * z)
            swept /= scale
            return np.subtract(z, swept, out=swept)

        operator = linalg.LinearOperator((len(x), len(x)), apply, dtype=float)
        change = self._sweep(self._residual(source, x), np.zeros(len(x))) / scale
        size = np.linalg.norm(change)
        if size <= EPS:
            return x
        change /= size
        goal = {"rtol": max(gain, EPS / size), "atol": 0}
        for attempt in (
            lambda: linalg.bicgstab(operator, change, maxiter=_KRYLOV_STEPS, **goal),
            lambda: linalg.gcrotmk(operator, change, maxiter=_KRYLOV_STEPS // 10, m=8, **goal),
        ):
            z, _ = attempt()
            if np.linalg.norm(apply(z) - change) < 0.1:
                return self._sweep(source, np.maximum(x + size * scale * z, 0))
        raise Stalled

    def _sweep(self, source: np.ndarray | None, x: np.ndarray) -> np.ndarray:
        self._budget.spend(self._cost)
        for rows, block, share in (*self._blocks, *reversed(self._blocks)):
            x[rows] = share * (block @ x) if source is None else share * (block @ x) + source[rows]
        return x

    def _residual(self, source: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._share * (self._rates @ x) + source - x


def _by_level(levels: np.ndarray, length: int) -> list[np.ndarray]:
    """Blocks that end where a level does, so that one sweep carries a value through them all."""
    order = np.argsort(levels, kind="stable")
    ends = np.flatnonzero(levels[order][1:] != levels[order][:-1]) + 1
    ends = ends[np.unique(ends // (length // _THINNEST), return_index=True)[1]]
    parts = np.split(order, ends)
    return [rows for part in parts for rows in np.array_split(part, -(-len(part) // (2 * length)))]


def _view(matrix: sparse.csr_array, rows: slice) -> sparse.csr_array:
    """Some rows that share the matrix's memory, where slicing would copy them."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    block, entries = sparse.csr_array((len(starts) - 1, matrix.shape[1])), slice(*starts[[0, -1]])
    block.data, block.indices = matrix.data[entries], matrix.indices[entries]
    block.indptr = starts - starts[0]
    return block
