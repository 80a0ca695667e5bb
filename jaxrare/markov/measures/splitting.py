"""The four measures by splitting."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core import Estimate, Evidence, Run, assure, detach, is_traced, run_sampler
from jaxrare.markov.kernels.samplers import INVALID_ROW
from jaxrare.markov.kernels.splitting.sampler import SettledSampler, TreeSampler
from jaxrare.markov.kernels.splitting.steps import CycleSteps, TimedSteps
from jaxrare.markov.measures.missions import target_of
from jaxrare.markov.measures.regenerative import log_leaving
from jaxrare.markov.measures.sampled import foregone_estimate
from jaxrare.markov.measures.times import at_each_time, either, mission_clock
from jaxrare.markov.model.question import (
    HittingProbability,
    MeanTimeToFailure,
    Measure,
    Unreliability,
)
from jaxrare.markov.planning.aggregation.plan import (
    LONG_MISSION,
    NO_WAY_FOUND,
    PathTables,
    SplittingPlan,
    traced_score,
)
from jaxrare.markov.planning.aggregation.settling import SETTLED

NAME = "Splitting"
FAR_FROM_PLAN = (
    "Some rates are too far from those that the method was prepared on, so its paths may "
    "be too short or go the wrong way: prepare it again on this chain."
)
SETTLING = (
    "The chain was followed until it forgot its start, and the rest follows from its state then. "
    "An allowance for that is part of rel_error."
)
_MOST_DRIFT = 10.0
# Replications that take more nominal microseconds than this come in small batches.
_COSTLY, _SMALL_BATCH, _BATCH, _LARGE_BATCH = 1000, 16, 64, 512
# By default a run gives up after about this many nominal microseconds.
_MOST_WORK = 2**27


@dataclasses.dataclass(frozen=True)
class SplittingRun:
    """One question put to splitting."""

    measure: Measure
    plan: SplittingPlan
    score: Callable[[Array], Any] | None
    max_steps: int
    key: Array
    run: Run

    def answer(self) -> Estimate:
        """The estimate, with every doubt that the plan gives rise to."""
        measure, plan = self.measure, self.plan
        if plan.foregone is not None:
            return foregone_estimate(measure, plan.foregone, NAME)
        slowing: Any = np.ones(())
        if plan.sketch is not None:
            slowing, quickening = plan.sketch.fingerprint.drift(measure.chain)
        # A slower chain takes longer to forget its start.
        stretch = slowing.clip(1, LONG_MISSION)
        if isinstance(measure, Unreliability):
            mission = functools.partial(self._mission, stretch)
            estimate = at_each_time(mission, self._is_long, measure.time)
        else:
            estimate = self._cycles() if plan.settling is None else self._settled(stretch)
        estimate = assure(estimate, Evidence(covered=True)).doubt(plan.partial, NO_WAY_FOUND)
        if plan.sketch is not None:
            far = (plan.cycles is None) & (jnp.maximum(slowing, quickening) > _MOST_DRIFT)
            far |= (plan.settling is not None) & (slowing > LONG_MISSION)
            estimate = estimate.doubt(far, FAR_FROM_PLAN)
            estimate = plan.sketch.fingerprint.verify(estimate, measure.chain)
        return estimate.with_details(**plan.details)

    def _cycles(self) -> Estimate:
        assert self.plan.cycles is not None
        is_hitting = isinstance(self.measure, HittingProbability)
        log_scale = log_leaving(self.measure.chain) if is_hitting else np.zeros(())
        kernel = CycleSteps(*self._kernel_fields(self.plan.cycles, 0.0))
        return self._sample(self.plan.cycles, kernel, log_scale)

    def _mission(self, stretch: Any, index: int, time: Any) -> Estimate:
        horizon = detach(time)
        if not is_traced(horizon) and horizon == 0:
            return Estimate.exact(-np.inf, NAME)
        long = functools.partial(self._settled, stretch, time)
        return either(self._is_long(horizon), long, self._simulated, time)

    def _is_long(self, horizon: Any) -> Any:
        settling = self.plan.settling
        return settling is not None and horizon > LONG_MISSION * settling.length

    def _simulated(self, time: Any) -> Estimate:
        assert self.plan.missions is not None
        clock = mission_clock(time, self.measure.chain.continuous)
        fields = self._kernel_fields(self.plan.missions, clock.horizon)
        kernel = TimedSteps(*fields, clock.pace, not clock.continuous)
        return self._sample(self.plan.missions, kernel, np.zeros(()))

    def _settled(self, stretch: Any, time: Any = None) -> Estimate:
        tables = self.plan.settling
        assert tables is not None
        kernel = TimedSteps(
            *self._kernel_fields(tables, stretch * tables.length), np.ones(()), False
        )
        kind: Any = TreeSampler
        if len(tables.goals) > 1:
            name: Any = "mttf" if time is None else "unreliability"
            time = None if time is None else jnp.asarray(time)
            kind = functools.partial(SettledSampler, measure=name, early=tables.early, time=time)
        estimate = self._sample(tables, kernel, np.zeros(()), kind)
        rel_error = _with_allowance(detach(estimate.rel_error))
        return dataclasses.replace(estimate, rel_error=rel_error).note(True, SETTLING)

    def _kernel_fields(
        self, tables: PathTables, length: Any
    ) -> tuple[Any, Any, Any, Any, Any, Any]:
        chain = self.measure.chain
        score, importance = traced_score(self.score, chain), tables.importance
        if self.plan.sketch is not None and tables is not self.plan.settling:
            importance = self.plan.sketch.rescaled(tables, chain)
        start = importance.start(length, not chain.continuous and tables is self.plan.missions)
        return self.max_steps, chain, score, importance, start, tables.goals

    def _sample(
        self, tables: PathTables, kernel: Any, log_scale: Any, kind: Any = TreeSampler
    ) -> Estimate:
        run, target = self.run, target_of(self.run)
        batch = _SMALL_BATCH if tables.cost > _COSTLY else _BATCH
        if run.samples is not None:
            batch = _LARGE_BATCH
        elif run.max_samples is None:
            run = dataclasses.replace(
                run, max_samples=int(np.clip(_MOST_WORK // tables.cost, 2**13, 2**20))
            )
        blur = (jnp if is_traced(target) else np).minimum(10 * target, 0.1)
        probability = not isinstance(self.measure, MeanTimeToFailure)
        sampler = kind(kernel, blur[None], log_scale, batch, probability)
        estimate = run_sampler(sampler, self.key, run, method=NAME)
        return estimate.invalid(detach(estimate.details["invalid_paths"]) > 0, INVALID_ROW)


@jax.jit
def _with_allowance(rel_error: Array) -> Array:
    """What is left of the start lies well below the tolerance, since the paths go on past it."""
    return jnp.maximum(rel_error, SETTLED / 4)
