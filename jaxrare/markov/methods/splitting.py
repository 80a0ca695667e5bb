"""Importance splitting on the chain's own states."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jax import Array

from jaxrare.core import Estimate, Run, check_count, concrete, pilot_key, require_key
from jaxrare.markov.measures.sampled import SampledMethod
from jaxrare.markov.measures.splitting import SplittingRun
from jaxrare.markov.model.question import Measure
from jaxrare.markov.planning.aggregation.plan import SplittingPlan, SplittingPlanner
from jaxrare.markov.planning.proposals.proposal import MAX_STEPS


class Splitting(SampledMethod):
    """Follow paths that split as failure draws near, and are thinned as it recedes.

    It needs no list of the states, and no returns to the initial one. A pilot groups the states by
    how far they are from each way of failing, and solves the small chain of those groups for the
    importance of each. A step favours the important successors, so a very rare transition is no
    obstacle. Whatever the pilot learns affects the variance alone.

    Parameters
    ----------
    score
        ``score(state)`` is a number that rises towards failure, traced by JAX. By default the
        margins of the comparisons in ``failed`` take its place. Give one where ``failed`` has none
        to read, as when it looks states up in a table.
    max_steps
        The most jumps in one path. A path that reaches it makes the estimate unreliable.

    References
    ----------
    The method is our own. It draws its steps as in zero-variance approximation:

    D. Reijsbergen, P.-T. de Boer, W. Scheinhardt and S. Juneja, "Some advances in importance
    sampling of reliability models based on zero variance approximation".

    Examples
    --------
    >>> from jaxrare import markov
    >>> method = markov.Splitting(score=lambda down: down.sum())
    >>> method.max_steps
    100000
    """

    score: Callable[[Array], Any] | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self, score: Callable[[Array], Any] | None = None, *, max_steps: int = MAX_STEPS
    ) -> None:
        if score is not None and not callable(score):
            raise TypeError(f"score must be a function of the state, got {score!r}.")
        self.score, self.max_steps = score, check_count("max_steps", max_steps)

    def _planner(self, key: Array | None, reused: bool) -> SplittingPlanner:
        key = concrete(pilot_key(key, self._name), self._name)
        return SplittingPlanner(self.score, self.max_steps, key, reused)

    def _sample(
        self, measure: Measure, plan: SplittingPlan, key: Array | None, run: Run
    ) -> Estimate:
        key = require_key(key, self._name)
        return SplittingRun(measure, plan, self.score, self.max_steps, key, run).answer()
