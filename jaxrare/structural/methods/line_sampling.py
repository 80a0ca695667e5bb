"""Line sampling, along the normals at all the design points."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core import Estimate, Run, check_count
from jaxrare.structural.kernels.lines import LineSampler
from jaxrare.structural.methods.onion import Onion
from jaxrare.structural.model.arrays import length
from jaxrare.structural.model.surface import Surface
from jaxrare.structural.planning.audit import run_audited
from jaxrare.structural.planning.pilot import capacity
from jaxrare.structural.planning.plan import PlannedMethod, add_doubts
from jaxrare.structural.planning.points import DesignPoints, sampling_doubts, shares, snapshot
from jaxrare.structural.planning.search import Search, check_search, find

_EVEN_SHARE = 0.2


class _Plan(NamedTuple):
    directions: Any  # columns; zeros in the unused slots
    shares: Any
    top: Any  # where the even part of the grid ends
    points: DesignPoints


class LineSampling(PlannedMethod):
    """Integrate exactly along random lines that run parallel to a design point's normal.

    With several design points, each one's lines cover the part of space nearest to its normal.
    Every change of sign on a grid along the line is refined, so a line may cross the surface more
    than once. It is exact for a flat surface, and it misses features narrower than the grid.

    Parameters
    ----------
    grid
        The evaluations along each line, before the roots are refined.
    search
        How to find the design points: ``Onion()`` or ``HLRF()``.

    References
    ----------
    P. S. Koutsourelakis, H. J. Pradlwarter and G. I. Schuëller, "Reliability of structures in high
    dimensions, part I: algorithms and applications", Probabilistic Engineering Mechanics 19(4),
    2004.

    Examples
    --------
    >>> import jax
    >>> from jaxrare.structural import Problem, failure_probability
    >>> problem = Problem(lambda x: 4 - x[0], 2)
    >>> estimate = failure_probability(problem, LineSampling(), key=jax.random.key(0), samples=99)
    >>> f"{estimate.value:.4e}"
    '3.1671e-05'
    """

    grid: int = eqx.field(static=True, default=32, kw_only=True)
    search: Search = eqx.field(default_factory=Onion, kw_only=True)

    def __check_init__(self) -> None:
        check_count("grid", self.grid, 6)
        check_search("search", self.search)

    def _pilot(self, surface: Surface, key: Array) -> tuple[_Plan, Any]:
        found = find(self.search, surface, key)
        directions: list[np.ndarray] = []
        weights: list[float] = []
        for direction, share in zip(found.direction[found.hits > 0], shares(found), strict=False):
            # Points on one ray share their lines.
            if all(direction @ other < 0.999 for other in directions):
                directions.append(direction)
                weights.append(share)
        if not directions:
            directions, weights = [np.eye(1, surface.dimension)[0]], [1.0]
        padding, dtype = capacity(len(weights)) - len(weights), jnp.result_type(float)
        columns = np.transpose(directions) / length(np.transpose(directions))
        even = (1 - _EVEN_SHARE) * np.divide(weights, sum(weights)) + _EVEN_SHARE / len(weights)
        plan = _Plan(
            np.pad(columns, [(0, 0), (0, padding)]).astype(dtype),
            np.pad(even, (0, padding)).astype(dtype),
            np.asarray(np.nan_to_num(found.distance[0], posinf=4) + 4, dtype),
            snapshot(surface, found),
        )
        return plan, found.calls

    def _directions(self, plan: _Plan) -> Any:
        return plan.directions

    def _sample(self, surface: Surface, plan: _Plan, key: Array, run: Run) -> Estimate:
        sampler = LineSampler(surface, plan.directions, plan.shares, plan.top, int(self.grid))
        estimate = run_audited(sampler, key, run, method="LineSampling")
        # On a flat surface the lines all agree, and what is left is the error of their roots.
        least = max(1e-9, jnp.finfo(estimate.rel_error.dtype).eps * 100) * plan.top
        estimate = dataclasses.replace(estimate, rel_error=jnp.maximum(estimate.rel_error, least))
        return add_doubts(estimate, sampling_doubts(plan.points)).with_details(
            design_points=plan.points
        )
