"""Subset simulation, as generalized splitting with independent roots."""

from typing import Any

import equinox as eqx
from jax import Array

from jaxrare.core import Estimate, Run, check_count
from jaxrare.structural.kernels.subset import Levels, SubsetSampler
from jaxrare.structural.methods.onion import Onion
from jaxrare.structural.model.surface import Surface
from jaxrare.structural.planning.audit import run_audited
from jaxrare.structural.planning.levels import explore
from jaxrare.structural.planning.pilot import cross_checked
from jaxrare.structural.planning.plan import PlannedMethod
from jaxrare.structural.planning.search import Search, check_search

NOT_REACHED = (
    "The levels stopped short of g = 0, on a plateau or at a minimum of g: check that g can fail, "
    "or use the default method."
)


class Subset(PlannedMethod):
    """Reach failure through nested levels of g, with pCN moves inside each. It needs no gradient.

    A pilot places the levels and adapts the moves. The estimate then comes from independent runs
    on those fixed levels, so it is unbiased and its error needs no model of the chains. One sample
    is one such run, of about ``factor * steps`` calls for each level.

    Parameters
    ----------
    factor
        About one point in ``factor`` passes each level.
    steps
        The moves between the points that a chain keeps.
    pilot_points
        The pilot's chains at each level.
    check
        The search whose design points the result is checked against; None for no check. The
        levels follow g's slope, which can lead away from the likeliest failure.

    References
    ----------
    S.-K. Au and J. L. Beck, "Estimation of small failure probabilities in high dimensions by subset
    simulation", Probabilistic Engineering Mechanics 16(4), 2001.

    Examples
    --------
    >>> import jax
    >>> from jaxrare.structural import Problem, failure_probability
    >>> problem = Problem(lambda x: 4 - x[0], 2)
    >>> f"{failure_probability(problem, Subset(), key=jax.random.key(0)).value:.0e}"
    '3e-05'
    """

    factor: int = eqx.field(static=True, default=10, kw_only=True)
    steps: int = eqx.field(static=True, default=1, kw_only=True)
    pilot_points: int | None = eqx.field(static=True, default=None, kw_only=True)
    check: Search | None = eqx.field(default_factory=Onion, kw_only=True)

    def __check_init__(self) -> None:
        check_count("factor", self.factor, 2)
        check_count("steps", self.steps)
        if self.pilot_points is not None:
            check_count("pilot_points", self.pilot_points, 2)
        if self.check is not None:
            check_search("check", self.check)

    def _pilot(self, surface: Surface, key: Array) -> tuple[Levels, Any]:
        return explore(surface, key, int(self.factor), int(self.steps), self.pilot_points)

    def _sample(self, surface: Surface, plan: Levels, key: Array, run: Run) -> Estimate:
        return cross_checked(climb(surface, plan, key, run), surface, self.check)


def climb(surface: Surface, levels: Levels, key: Array, run: Run) -> Estimate:
    """The estimate from independent runs up the levels."""
    estimate = run_audited(SubsetSampler(surface, levels), key, run, method="Subset")
    estimate = estimate.doubt(not levels.reached, NOT_REACHED)
    return estimate.with_details(levels=levels.ladder.used_levels())
