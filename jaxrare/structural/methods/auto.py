"""The default method."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core import Estimate, Evidence, Run, assure, detach, pilot_key
from jaxrare.core.tracing.isolation import isolated
from jaxrare.structural.kernels.mixture import MixtureSampler
from jaxrare.structural.kernels.subset import Levels
from jaxrare.structural.methods.hlrf import HLRF
from jaxrare.structural.methods.subset import climb
from jaxrare.structural.model.arrays import backend, fetch, inner, planner, product, when
from jaxrare.structural.model.problem import Problem, surface_of
from jaxrare.structural.model.solver.budget import metered, runners
from jaxrare.structural.model.surface import Surface
from jaxrare.structural.planning.audit import run_audited
from jaxrare.structural.planning.levels import explore
from jaxrare.structural.planning.pilot import CAPACITIES, capacity, compared, run_pilot
from jaxrare.structural.planning.plan import Plan, PlannedMethod
from jaxrare.structural.planning.points import (
    NAN_NEARBY,
    NO_FAILURE,
    DesignPoints,
    sampling_doubts,
    snapshot,
)
from jaxrare.structural.planning.proposal.modes import Modes, log_tail
from jaxrare.structural.planning.proposal.rounds import Proposal, learn
from jaxrare.structural.planning.search import (
    Search,
    SearchResult,
    check_search,
    find,
    merge,
    start_count,
)
from jaxrare.structural.planning.stamp import Stamp

_USABLE = 400.0
"""The relative variance of one weight up to which importance sampling beats subset simulation."""


class _Plan(NamedTuple):
    proposal: Proposal
    levels: Levels | None  # set if subset simulation is to run
    points: DesignPoints


class Auto(PlannedMethod):
    """The default: learn every way to fail that matters, and sample round them all.

    Local searches give the centres of a normal mixture. A pilot that uses none of them then
    measures the failures that the mixture seldom draws, and those are fitted in turn, until they
    are negligible. If no mixture fits, subset simulation runs. The estimate names the one that ran.

    A prepared method checks whether the problem has moved, and if so learns again from its old
    modes and from new starts, inside ``jit`` too. :meth:`refresh` keeps what it learns.

    Parameters
    ----------
    search
        How to find the design points that seed the mixture: ``HLRF()`` or ``Onion()``.

    References
    ----------
    The method is our own. Its fit and its pilot build on:

    N. Kurtz and J. Song, "Cross-entropy-based adaptive importance sampling using Gaussian mixture",
    Structural Safety 42, 2013.

    S.-K. Au and J. L. Beck, "Estimation of small failure probabilities in high dimensions by subset
    simulation", Probabilistic Engineering Mechanics 16(4), 2001.

    Examples
    --------
    >>> import jax
    >>> from jaxrare.structural import Problem, failure_probability
    >>> estimate = failure_probability(Problem(lambda x: 5 - x[0], 3), key=jax.random.key(0))
    >>> estimate.method, estimate.assurance
    ('ImportanceSampling', 'pilot')
    """

    # The points only centre a density, so a loose search serves as well and ends sooner.
    search: Search = eqx.field(
        default_factory=lambda: HLRF(tolerance=3e-4, max_steps=120), kw_only=True
    )

    def __check_init__(self) -> None:
        check_search("search", self.search)

    @isolated
    def refresh(self, problem: Problem, *, key: Array | None = None) -> Self:
        """A prepared method whose plan has followed the problem to its present numbers.

        It works inside ``jit``, and the result has the same structure and shapes, so a loop can
        carry it as it carries an optimiser's state. A question on these numbers then plans no more.

        Parameters
        ----------
        problem
            The problem now. No derivative flows from it to the result.
        key
            A JAX key. It may be the one that the question gets.

        Returns
        -------
        Auto

        Examples
        --------
        >>> import jax
        >>> from jaxrare.structural import Problem, failure_probability
        >>> def beam(strength):
        ...     return Problem(lambda x, strength: strength - x[0], 3, params=strength)
        >>> key = jax.random.key(0)
        >>> method = Auto().prepare(beam(2.0), key=key).refresh(beam(5.0), key=key)
        >>> f"{failure_probability(beam(5.0), method, key=key).value:.0e}"
        '3e-07'
        """
        if self._prepared is None:
            raise ValueError(
                "refresh needs a plan to start from: call `method = Auto().prepare(problem, "
                "key=key)` once, outside jit, and refresh that."
            )
        surface = surface_of(problem)
        with metered(surface):
            return self._with_plan(surface, _followed(surface, self._plan_for(surface, key), key))

    @np.errstate(all="ignore")
    def _pilot(self, surface: Surface, key: Array) -> tuple[_Plan, Any]:
        found = find(self.search, surface, key)
        # A member's own search cannot be hidden by another member, or by its units.
        is_series = surface.members > 1 and surface.g.fails_with_any and not surface.is_black_box
        for member in range(surface.members * is_series):
            own = find(self.search, surface.only(jnp.asarray(np.int32(member))), key)
            found = merge(found, own)
        centres = np.where(found.origin_fails, 0, found.u.T)
        seeds = Modes.at(centres, found.hits > 0, log_tail(np.linalg.norm(centres[:, 0])))
        proposal = learn(np, surface, seeds, key, CAPACITIES[-1])
        found = self._with_learnt_points(surface, found, proposal.modes, key)
        levels, calls = None, proposal.calls + found.calls
        # A slight remainder is no reason to turn to levels, which may well miss it too.
        missed = proposal.log_remainder() > proposal.log_value + np.log(0.02)
        is_poor = proposal.rel_variance + missed * proposal.added_variance() > _USABLE
        # A solver's stray NaN spoils the fit, and levels would only buy a dearer flag.
        if is_poor and not any(runner.gave_nan for runner in runners(surface)):
            placed, more = explore(surface, key)
            levels, calls = placed if placed.reached else None, calls + more
        proposal = proposal.padded(capacity(len(proposal.modes.masses)))
        return _Plan(proposal, levels, snapshot(surface, found)), calls

    def _with_learnt_points(
        self, surface: Surface, found: SearchResult, modes: Modes, key: Array
    ) -> SearchResult:
        """``found``, and for the user's sake the design points of heavy modes that it lacks."""
        near = product(found.u[found.hits > 0], modes.centres) > inner(*[modes.centres] * 2) * 0.8
        hints = modes.centres[:, (modes.masses > 0.01) & ~near.any(axis=0)]
        if surface.is_black_box or not hints.size:
            return found
        lanes = np.arange(start_count(self.search, surface)) % hints.shape[1]
        return merge(found, find(self.search, surface, key, hints[:, lanes]))

    def _prepare(self, surface: Surface, key: Array | None) -> Self:
        # Shapes are fixed from here on, so leave room for the modes of other designs.
        plan = self._make_plan(surface, key)
        proposal = plan.content.proposal
        wanted = max(2 * int(proposal.modes.count), min(3 * surface.dimension, 127), 31)
        slots = capacity(min(wanted, CAPACITIES[-1]))
        content = plan.content._replace(proposal=proposal.padded(slots))
        return self._with_plan(surface, Plan(plan.calls, content, Stamp.of(surface)))

    def _answer(self, surface: Surface, plan: Plan, key: Array | None, run: Run) -> Estimate:
        plan = plan if plan.stamp is None else _followed(surface, plan, key)
        return super()._answer(surface, plan, key, run)

    @np.errstate(all="ignore")
    def _sample(self, surface: Surface, plan: _Plan, key: Array, run: Run) -> Estimate:
        proposal = fetch(plan.proposal)
        mixture = proposal.modes.mixture()
        if plan.levels is None:
            sampler = MixtureSampler(surface, mixture, proposal.log_value, proposal.modes.masses)
            estimate = run_audited(sampler, key, run, method="ImportanceSampling")
        else:
            estimate = climb(surface, plan.levels, key, run)
            estimate = compared(estimate, run_pilot(surface, mixture, key))
        estimate = assure(estimate, Evidence(covered=_covers(estimate, proposal, plan.levels)))
        doubts = sampling_doubts(plan.points)
        estimate = estimate.note(doubts[NO_FAILURE] & (proposal.log_value == -np.inf), NO_FAILURE)
        return estimate.doubt(doubts[NAN_NEARBY], NAN_NEARBY).with_details(
            design_points=plan.points
        )


def _followed(surface: Surface, plan: Plan, key: Array | None) -> Plan:
    """``plan``, learnt again unless it was made for just this problem."""
    surface, key, stamp = detach(surface), pilot_key(key, "Auto"), Stamp.of(surface)
    old = fetch(plan.content.proposal)
    xp, slots = planner(surface, old, key), len(old.modes.masses)

    def relearn() -> tuple[Proposal, Any]:
        modes = jax.tree.map(xp.asarray, old.modes)
        proposal = (_learn_traced if xp is jnp else learn)(xp, surface, modes, key, slots)
        return proposal.padded(slots), proposal.calls

    assert plan.stamp is not None
    proposal, calls = when(xp, ~fetch(plan.stamp).matches(stamp), relearn, (old, plan.calls))
    return Plan(calls, plan.content._replace(proposal=proposal), stamp)


_learn_traced = jax.jit(learn, static_argnums=(0, 4))


def _covers(estimate: Estimate, proposal: Proposal, levels: Levels | None) -> Any:
    """Whether the failures that the pilot met, and that the run would not, are within its error."""
    log_value, error = fetch(detach((estimate.log_value, estimate.rel_error)))
    xp = backend(log_value, proposal)
    if levels is not None:
        # The pilot's estimate is rough, and the levels are meant to reach its failures too.
        return proposal.log_remainder() < log_value + np.log(10)
    # A weight above this would move the estimate by its whole error, so the run cannot weigh it.
    log_limit = log_value + xp.log(error * estimate.samples)
    return ~(proposal.log_remainder(log_limit) > log_value + xp.log(error))
