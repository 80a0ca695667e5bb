"""Importance sampling from a mixture that the cross-entropy method fits."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jaxrare.core import Estimate, Run, check_count, check_fraction
from jaxrare.structural.kernels.mixture import Mixture, MixtureSampler
from jaxrare.structural.methods.onion import Onion
from jaxrare.structural.model.arrays import length
from jaxrare.structural.model.surface import Surface
from jaxrare.structural.planning.audit import run_audited
from jaxrare.structural.planning.pilot import cross_checked, run_pilot
from jaxrare.structural.planning.plan import PlannedMethod
from jaxrare.structural.planning.search import Search, check_search, spread_starts
from jaxrare.structural.planning.tuning import fitted

NOT_REACHED = (
    "The cross-entropy levels did not reach g = 0: check that g can fail, or raise max_rounds or "
    "pilot_samples."
)

_MIXED_UP_TO = 20


class _Plan(NamedTuple):
    mixture: Mixture
    log_guess: Any
    reached: Any


class CrossEntropy(PlannedMethod):
    """Fit a normal mixture to ever lower levels of g, and sample from it. It needs no gradient.

    Parameters
    ----------
    components
        The number of fitted normals: by default 7, or 1 above 20 dimensions.
    pilot_samples
        The points in each round. The default grows with the dimension.
    elite
        The share of them that sets the next level.
    max_rounds
        The cap on rounds.
    check
        The search whose design points the result is checked against; None for no check.

    References
    ----------
    N. Kurtz and J. Song, "Cross-entropy-based adaptive importance sampling using Gaussian mixture",
    Structural Safety 42, 2013.

    Examples
    --------
    >>> import jax
    >>> from jaxrare.structural import Problem, failure_probability
    >>> problem = Problem(lambda x: 4 - x[0], 2)
    >>> f"{failure_probability(problem, CrossEntropy(), key=jax.random.key(0)).value:.0e}"
    '3e-05'
    """

    components: int | None = eqx.field(static=True, default=None, kw_only=True)
    pilot_samples: int | None = eqx.field(static=True, default=None, kw_only=True)
    elite: float = eqx.field(static=True, default=0.1, kw_only=True)
    max_rounds: int = eqx.field(static=True, default=50, kw_only=True)
    check: Search | None = eqx.field(default_factory=Onion, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("components", "pilot_samples", "max_rounds"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_fraction("elite", self.elite)
        if self.check is not None:
            check_search("check", self.check)

    def _pilot(self, surface: Surface, key: Array) -> tuple[_Plan, Any]:
        count = int(self.components or (7 if surface.dimension <= _MIXED_UP_TO else 1))
        # Components that start apart can part ways, to follow several modes.
        centres = spread_starts(np, key, surface.dimension, count)
        centres *= (count > 1) / length(centres) * 0.9
        start = Mixture.defended(centres, np.ones(count), np.ones(count), 3.0)
        tuned, calls = fitted(surface, start, key, self.pilot_samples, self.elite, self.max_rounds)
        pilot = run_pilot(surface, tuned.proposal, key)
        return _Plan(tuned.proposal, pilot.log_guess, tuned.reached), calls + len(pilot.log_weights)

    def _directions(self, plan: _Plan) -> Any:
        return plan.mixture.centres if self.check is not None else None

    def _sample(self, surface: Surface, plan: _Plan, key: Array, run: Run) -> Estimate:
        sampler = MixtureSampler(surface, plan.mixture, plan.log_guess)
        estimate = run_audited(sampler, key, run, method="CrossEntropy")
        estimate = estimate.doubt(~plan.reached, NOT_REACHED).with_details(
            centres=plan.mixture.centres.T, scales=plan.mixture.scales, shares=plan.mixture.shares
        )
        return cross_checked(estimate, surface, self.check)
