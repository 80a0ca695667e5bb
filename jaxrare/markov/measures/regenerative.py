"""The hitting probability, and the measures that are ratios of means over one cycle."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core import Estimate, Run, detach, is_traced, run_sampler
from jaxrare.core.numerics.logspace import rounding_error
from jaxrare.core.tracing.compilation import lean_filter_jit
from jaxrare.markov.kernels.jump_chain import JumpChain
from jaxrare.markov.kernels.regenerative import Goal
from jaxrare.markov.kernels.samplers import INVALID_ROW, Mean, Ratio, batch_size, pilot_paths
from jaxrare.markov.model.chain import Chain
from jaxrare.markov.planning.plan import PathPlan
from jaxrare.markov.planning.proposals.proposal import Proposal
from jaxrare.markov.planning.states import expand

_PATHS_TO_FIND_A_FAULT = 4096
# Float64 rounding, over a path as long as the default cap.
_LEAST_ERROR = 1e-11


def ratio(
    chain: Chain, plan: PathPlan, goals: tuple[Goal, ...], key: Array, run: Run, **fields: Any
) -> Estimate:
    """The mean of one goal, or the ratio of two. ``fields`` go to the sampler."""
    pairs = list(zip(plan.proposals, goals, strict=True))
    means = tuple(_mean(proposal, chain, goal, plan.max_steps) for proposal, goal in pairs)
    spreads = [proposal.unseen_size for proposal in plan.proposals if proposal.sampled]
    vouched = all(spread is not None for spread in spreads) and (
        plan.fingerprint is None or plan.fingerprint.has_numbers_of(chain)
    )
    rare = plan.proposals[-1 if goals[0] == "uptime" else 0]
    sampler = Ratio(
        batch_size(chain, run, rare.efficient),
        means,
        unweighted=not plan.searched and len(goals) == 1,
        spread=np.array(spreads) if vouched else None,
        **fields,
    )
    if spreads:
        estimate = _with_rounding(run_sampler(sampler, key, run, method=plan.method))
        estimate = check_rows(estimate, chain, plan, *pairs[0], key)
    else:
        estimate = Estimate.exact(sampler.combine(jnp.zeros(0)), plan.method)
    details = dict(rare.details)
    if (log_exact := means[-1].log_exact) is not None:
        logs = detach((log_exact, sampler.log_scale))
        xp = jnp if is_traced(logs) else np
        details["p_dominant"] = jax.device_put(xp.exp(xp.add(*logs).astype(log_exact.dtype)))
    return estimate.with_details(**details)


def _with_rounding(estimate: Estimate) -> Estimate:
    """Under an exact proposal the weights agree, but each has the rounding of all its steps."""
    rel_error, log_value = numbers = detach((estimate.rel_error, estimate.log_value))
    xp = jnp if is_traced(numbers) else np
    least = _LEAST_ERROR + 3 * rounding_error(xp.asarray(log_value), xp, steps=0)
    return dataclasses.replace(estimate, rel_error=jax.device_put(xp.maximum(rel_error, least)))


def _mean(proposal: Proposal, chain: Chain, goal: Goal, max_steps: int) -> Mean:
    kernel, log_exact = proposal.kernel(chain, goal, max_steps), None
    if proposal.dominant is not None:
        log_exact = proposal.dominant.log_probability(kernel.jumps, kernel.passages)
    if not proposal.sampled:
        return Mean(None, None, log_exact)
    return Mean(kernel, proposal.starts, log_exact)


@lean_filter_jit
def log_leaving(chain: Chain) -> Array:
    """Paths skip self-loops, but in discrete time one in a regeneration state ends the cycle."""
    if chain.continuous:
        return jnp.zeros(())
    rate = JumpChain(chain).row(chain.initial).rate
    return jnp.log(jnp.where(chain.is_regeneration(chain.initial) & (rate > 0), rate, 1))


def check_rows(
    estimate: Estimate, chain: Chain, plan: PathPlan, proposal: Proposal, goal: Goal, key: Array
) -> Estimate:
    """If a path met an invalid row, raise an error that names its state, or else give NaN."""
    invalid = detach(estimate.details["invalid_paths"]) > 0
    if not is_traced(invalid) and invalid:
        kernel = proposal.kernel(chain := detach(chain), goal, plan.max_steps, recorded=True)
        starts = None if proposal.starts is None else proposal.starts[-1:]
        paths = pilot_paths(Mean(kernel, starts), key, _PATHS_TO_FIND_A_FAULT)
        if paths.invalid.any():
            expand(chain, jax.device_get(paths.record.state[paths.invalid]))
    return estimate.invalid(invalid, INVALID_ROW)
