"""Importance sampling round the design points."""

from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from jaxrare.core import Estimate, Run
from jaxrare.structural.kernels.mixture import Mixture, MixtureSampler
from jaxrare.structural.methods.onion import Onion
from jaxrare.structural.model.surface import Surface
from jaxrare.structural.planning.audit import run_audited
from jaxrare.structural.planning.pilot import design_mixture, run_pilot
from jaxrare.structural.planning.plan import PlannedMethod, add_doubts
from jaxrare.structural.planning.points import DesignPoints, sampling_doubts, snapshot
from jaxrare.structural.planning.search import Search, check_search, find


class _Plan(NamedTuple):
    mixture: Mixture
    log_guess: Any
    points: DesignPoints


class ImportanceSampling(PlannedMethod):
    """Sample from unit normals at all the design points, and a tenth from a wide one at the origin.

    It suits any dimension while the surface is nearly flat. Where many curvatures add up, the
    failure probability lies far from the design points, and the run is flagged.

    Parameters
    ----------
    search
        How to find the design points: ``Onion()`` or ``HLRF()``.

    References
    ----------
    R. E. Melchers, "Importance sampling in structural systems", Structural Safety 6(1), 1989.

    Examples
    --------
    >>> import jax
    >>> from jaxrare.structural import Problem, failure_probability
    >>> problem = Problem(lambda x: 12.5 - x[0] * x[1], 2)
    >>> f"{failure_probability(problem, ImportanceSampling(), key=jax.random.key(0)).value:.0e}"
    '4e-07'
    """

    search: Search = eqx.field(default_factory=Onion, kw_only=True)

    def __check_init__(self) -> None:
        check_search("search", self.search)

    def _pilot(self, surface: Surface, key: Array) -> tuple[_Plan, Any]:
        found = find(self.search, surface, key)
        mixture = design_mixture(found)
        pilot = run_pilot(surface, mixture, key)
        plan = _Plan(mixture, pilot.log_guess, snapshot(surface, found))
        return plan, found.calls + len(pilot.log_weights)

    def _directions(self, plan: _Plan) -> Any:
        return plan.mixture.centres

    def _sample(self, surface: Surface, plan: _Plan, key: Array, run: Run) -> Estimate:
        sampler = MixtureSampler(surface, plan.mixture, plan.log_guess)
        estimate = run_audited(sampler, key, run, method="ImportanceSampling")
        return add_doubts(estimate, sampling_doubts(plan.points)).with_details(
            design_points=plan.points
        )
