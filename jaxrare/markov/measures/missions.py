"""Unreliability by the path methods: the probability of failing within a mission."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core import Estimate, Run, detach, is_traced, run_sampler
from jaxrare.core.engine.options import DEFAULT_REL_ERROR
from jaxrare.markov.kernels.jump_chain import JumpChain
from jaxrare.markov.kernels.mission import MissionPath
from jaxrare.markov.kernels.samplers import LastPath, Mean, WholeMissions, batch_size
from jaxrare.markov.measures import regenerative
from jaxrare.markov.measures.times import at_each_time, either, mission_clock
from jaxrare.markov.model.chain import Chain
from jaxrare.markov.planning.mission import (
    CHEAP_JUMPS,
    Lifetime,
    find_lifetime,
    find_tilt,
    log_leaving_rate,
)
from jaxrare.markov.planning.plan import PathPlan

APPROXIMATED = (
    "The mission is long beside a cycle, so the time to failure is taken as exponential. A "
    "bound on that error is part of rel_error."
)
BOUND_TOO_WIDE = (
    "The mission has too many jumps to simulate, and the exponential approximation is not within "
    "rel_error: raise rel_error, or raise max_steps to simulate it."
)
# The approximation is used where its bound takes at most this share of the target.
_BOUND_SHARE, _SAMPLING_SHARE = 0.5, 0.4


def unreliability(chain: Chain, time: Any, plan: PathPlan, key: Array, run: Run) -> Estimate:
    """Simulate a mission, unless it is so long that the time to failure is nearly exponential."""

    def answer(index: int, time: Any) -> Estimate:
        horizon = detach(time)
        if not is_traced(horizon) and horizon == 0:
            return Estimate.exact(-np.inf, plan.method)
        return either(
            _is_long(plan, horizon, run),
            functools.partial(_exponential, chain, time, plan, key, run),
            functools.partial(_simulated, chain, plan, index, key, run),
            time,
        )

    return at_each_time(answer, lambda horizon: _is_long(plan, horizon, run), time)


def target_of(run: Run) -> Any:
    """The relative error that a run aims at, or would by default."""
    return DEFAULT_REL_ERROR if run.rel_error is None else detach(run.rel_error)


def _simulated(
    chain: Chain, plan: PathPlan, index: int, key: Array, run: Run, time: Any
) -> Estimate:
    clock, pilot = mission_clock(time, chain.continuous), plan.mission
    if pilot is None:
        mission = MissionPath(plan.max_steps, JumpChain(chain), clock)
        sampler = WholeMissions(batch_size(chain, run, False), mission)
        estimate = run_sampler(sampler, key, run, method=plan.method)
        return regenerative.check_rows(estimate, chain, plan, plan.proposals[-1], "failure", key)
    clock = dataclasses.replace(clock, tilt=find_tilt(pilot.failures, clock.horizon))
    proposal = pilot.timed[index % len(pilot.timed)]
    kernel = proposal.kernel(chain, "failure", plan.max_steps, clock, recorded=True)
    paths = LastPath(
        batch_size(chain, run, True),
        Mean(kernel, proposal.starts),
        MissionPath(plan.max_steps, kernel.jumps, clock),
        log_leaving_rate(chain, clock.pace),
    )
    estimate = run_sampler(paths, key, run, method=plan.method).with_details(**proposal.details)
    return regenerative.check_rows(estimate, chain, plan, pilot.whole, "failure", key)


def _exponential(chain: Chain, time: Any, plan: PathPlan, key: Array, run: Run) -> Estimate:
    assert plan.mission is not None and plan.mission.lifetime is not None
    lifetime, (pilot_key, key) = plan.mission.lifetime, jax.random.split(key)
    if plan.fingerprint is not None:
        proposals = plan.mission.whole, plan.proposals[0]
        lifetime = find_lifetime(detach(chain), *proposals, plan.max_steps, pilot_key)
    target, bound = run.rel_error, _error_bound(lifetime, detach(time))
    if target is not None:
        run = dataclasses.replace(run, rel_error=_SAMPLING_SHARE * target)
    estimate = regenerative.ratio(chain, plan, ("uptime", "failure"), key, run, horizon=time)
    estimate = dataclasses.replace(estimate, rel_error=estimate.rel_error + bound)
    too_wide = ~(estimate.rel_error <= (1 if target is None else target))
    estimate = estimate.doubt(too_wide, BOUND_TOO_WIDE).note(True, APPROXIMATED)
    return estimate.with_details(approximation_bound=bound)


_error_bound = jax.jit(Lifetime.error_bound)


def _is_long(plan: PathPlan, horizon: Any, run: Run) -> Any:
    if plan.mission is None or plan.mission.lifetime is None:
        return False
    with jax.core.eval_context():
        numbers = plan.mission.lifetime, plan.mission.rate, horizon, target_of(run), plan.max_steps
        if not is_traced(numbers):
            return bool(_long(*numbers))
    return _long(*numbers)


@jax.jit
def _long(lifetime: Lifetime, rate: Any, horizon: Any, target: Any, max_steps: int) -> Array:
    jumps = 2 * rate * jnp.minimum(horizon, jnp.exp(lifetime.log_mean))
    suits = (lifetime.error_bound(horizon) <= _BOUND_SHARE * target) | (jumps > max_steps / 4)
    return suits & (2 * rate * horizon >= CHEAP_JUMPS)
