"""Many local searches at once, and the distinct points that they find.

Each search is a lane: a column of the vectors, and an entry of the scalars.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core import Estimate, Method, Run, check_count, check_fraction, detach
from jaxrare.structural.model.arrays import inner, lattice, length, planner, product
from jaxrare.structural.model.problem import Problem
from jaxrare.structural.model.surface import Surface, values_and_gradients

MAX_RADIUS = 38.0
"""Beyond this, Φ(-β) is below the smallest float64."""

SAME_POINT = 0.02
"""Points closer than this share of their radius are one point."""

_KINK_ANGLE = 0.02

Margin = Callable[[Any, Any], tuple[Any, Any]]
"""(u, active) ↦ the values and gradients of ±g, signed to be positive at the origin."""


class Descent(NamedTuple):
    """Where each local search stands."""

    u: Any
    gradient: Any
    converged: Any
    nearest_crossing: Any  # the least radius at which the margin was seen to be negative
    nearest_nan: Any
    nans: Any
    evaluations: Any
    leash: Any  # how much a lane's squared radius may pass that of the nearest crossing of any

    @classmethod
    def begin(cls, xp: Any, starts: Any, leash: float = np.inf) -> "Descent":
        """Searches that have not yet evaluated anything."""
        never, zero = xp.full_like(starts[0], np.inf), xp.zeros(starts.shape[1], np.int32)
        leashes = xp.full_like(never, leash)
        return cls(starts, xp.zeros_like(starts), zero > 0, never, never, zero, zero, leashes)

    def strays(self, xp: Any, radius: Any) -> Any:
        """Whether each ``radius`` is too far out to be worth a call."""
        nearest = xp.where(self.converged, length(self.u), self.nearest_crossing).min()
        return radius**2 > nearest**2 + self.leash

    def saw(self, xp: Any, active: Any, radius: Any, value: Any) -> "Descent":
        """Record one evaluation in the ``active`` lanes."""
        crossed, nan = active & (value < 0), active & xp.isnan(value)
        return self._replace(
            nearest_crossing=xp.minimum(xp.where(crossed, radius, np.inf), self.nearest_crossing),
            nearest_nan=xp.minimum(xp.where(nan, radius, np.inf), self.nearest_nan),
            nans=self.nans + nan,
            evaluations=self.evaluations + active,
        )


class SearchResult(NamedTuple):
    """One row for each start. The distinct design points come first, nearest first."""

    u: Any
    direction: Any  # the unit normal into the failure domain
    distance: Any  # inf in the rows that hold no point
    kink: Any
    hits: Any  # the starts that led to the point; 0 in the rows that hold none
    origin_fails: Any
    nearest_crossing: Any
    nearest_nan: Any
    nans: Any
    calls: Any


class Search(Method[Surface]):
    """A way to find design points, from many starts."""

    starts: int | None = eqx.field(static=True, default=None, kw_only=True)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_steps: int = eqx.field(static=True, default=600, kw_only=True)

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        if self.starts is not None:
            check_count("starts", self.starts)
        if self.tolerance is not None:
            check_fraction("tolerance", self.tolerance)

    def prepare(self, problem: Problem, *, key: Array | None = None) -> Self:
        """A search can be traced whole, so it is ready for ``jit`` as it is.

        Parameters
        ----------
        problem, key
            Unused; accepted so that all methods are prepared alike.

        Returns
        -------
        Search
            The search itself.

        Examples
        --------
        >>> from jaxrare.structural import HLRF
        >>> HLRF().prepare(Problem(lambda x: 3 - x[0], 2)) == HLRF()
        True
        """
        return self

    def _structure(self, surface: Surface) -> None:
        return None

    def _answer(self, surface: Surface, plan: None, key: Array | None, run: Run) -> Estimate:
        raise TypeError(
            f"method must give a probability, got the search {self._name}(). A search goes inside "
            f"a method, as in FORM(search={self._name}())."
        )

    @abc.abstractmethod
    def _descend(self, xp: Any, margin: Margin, start: Descent, tolerance: float) -> Descent:
        """A local search in each lane."""


def check_search(name: str, search: object) -> None:
    """Require the argument ``name`` to be a search."""
    if not isinstance(search, Search):
        raise TypeError(f"{name} must be Onion() or HLRF(), got {search!r}.")


def start_count(search: Search, surface: Surface) -> int:
    """The number of lanes."""
    return int(search.starts or (16 if surface.is_black_box else 64))


def spread_starts(
    xp: Any, key: Array | None, dimension: int, count: int, farthest: float = 30
) -> Any:
    """Columns in all directions and at many radii, shifted by ``key``."""
    cube = lattice(xp, key, dimension, count)
    # The logit is close enough to the normal quantile to give all directions a fair share.
    directions = xp.log((cube + 0.001) / (1.001 - cube))
    radii = np.geomspace(0.5, min(4 + 3 * dimension**0.5, farthest), count)
    return directions * (radii / length(directions))


@np.errstate(all="ignore")
def find(search: Search, surface: Surface, key: Array | None, hints: Any = None) -> SearchResult:
    """Search from every start. Columns of ``hints`` take the place of some of the usual ones."""
    surface = detach(surface)
    xp, dtype = planner(surface, key), jnp.result_type(float)
    count = start_count(search, surface)
    hints = np.zeros((surface.dimension, 0), dtype) if hints is None else hints[:, :count]
    # A solver may crash or hang at absurd inputs, and what lies out there is negligible.
    farthest, leash = (3, 30) if surface.is_black_box else (30, np.inf)
    usual = spread_starts(xp, key, surface.dimension, count - hints.shape[1], farthest)
    starts = xp.concatenate([hints, usual.astype(dtype)], axis=1)
    default = 3e-4 if dtype == np.float32 else 1e-5 if surface.is_black_box else 1e-7
    tolerance = search.tolerance or default

    def evaluate(u: Any, active: Any) -> tuple[Any, Any]:
        return values_and_gradients(surface, u, active)

    def margin(u: Any, active: Any) -> tuple[Any, Any]:
        value, gradient = evaluate(u, active)
        return side * value, side * gradient

    at_origin = evaluate(xp.zeros_like(starts), np.arange(count) == 0)[0][0]
    # On the host this also makes the search's own arithmetic float64.
    side = xp.where(at_origin <= 0, -1.0, 1.0)
    start = Descent.begin(xp, starts.astype(float if xp is np else dtype), leash)
    ends = search._descend(xp, margin, start, tolerance)
    distance, outward = length(ends.u), -ends.gradient / length(ends.gradient)
    kink = length(ends.u - distance * outward) > _KINK_ANGLE * distance + 10 * tolerance
    # On a kink the gradient is one-sided, and the way from the origin takes its place.
    outward = xp.where(kink, ends.u / distance, outward)
    # A g that only touches 0, or rounds to it, has no failure domain there.
    beyond = margin(ends.u + 30 * tolerance**0.75 * outward, ends.converged)[0]
    crossed = ends.converged & (beyond < 0)

    u, distance = xp.where(crossed, ends.u, 0), xp.where(crossed, distance, np.inf)
    order, hits = _distinct(xp, u, distance)
    evaluations = 1 + ends.converged.sum() + ends.evaluations.sum()
    return SearchResult(
        u=u.T[order].astype(dtype),
        direction=xp.where(crossed, side * outward, 0).T[order].astype(dtype),
        distance=xp.where(hits > 0, distance[order], np.inf).astype(dtype),
        kink=kink[order] & (hits > 0),
        hits=hits,
        origin_fails=at_origin <= 0,
        nearest_crossing=ends.nearest_crossing.min(),
        nearest_nan=xp.where(xp.isnan(at_origin), 0, ends.nearest_nan.min()),
        nans=ends.nans.sum() + xp.isnan(at_origin),
        calls=evaluations * (1 + surface.derivative_calls(1)),
    )


def merge(first: SearchResult, second: SearchResult) -> SearchResult:
    """The result of two searches together, on the host."""
    u, direction, distance, kink, hits = map(
        np.concatenate, zip(first[:5], second[:5], strict=True)
    )
    order, hits = _distinct(np, u.T, distance, hits)
    return SearchResult(
        u[order],
        direction[order],
        np.where(hits > 0, distance[order], np.inf),
        kink[order] & (hits > 0),
        hits,
        first.origin_fails,
        min(first.nearest_crossing, second.nearest_crossing),
        min(first.nearest_nan, second.nearest_nan),
        first.nans + second.nans,
        first.calls + second.calls,
    )


def _distinct(xp: Any, u: Any, distance: Any, weights: Any = 1) -> tuple[Any, Any]:
    """The columns of the distinct points, padded with the nearest; and the weight matching each."""
    index, squares, usable = np.arange(len(distance)), inner(u, u), xp.isfinite(distance)
    gaps = squares[:, None] + squares - 2 * product(u.T, u)
    same = (gaps < SAME_POINT**2 * xp.maximum(squares, 1)) & usable & usable[:, None]
    # ahead[i, j]: point j is nearer than point i. Counting these ranks the points without a sort.
    tied = (distance == distance[:, None]) & (index < index[:, None])
    ahead = (distance < distance[:, None]) | tied
    first = usable & ~(same & ahead).any(axis=1)
    placed = first & ((ahead & first).sum(axis=1) == index[:, None])
    filled = placed.any(axis=1)
    order = xp.where(filled, placed.argmax(axis=1), placed[0].argmax())
    return order, xp.where(filled, (same * weights).sum(axis=1)[order], 0)
