"""The ``Exact`` method: its budgets, and the choice between its two paths."""

import contextlib
import numbers
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrare.core import (
    Estimate,
    Run,
    TooLarge,
    check_count,
    concrete,
    detach,
    is_staging,
    is_traced,
)
from jaxrare.core.tracing.isolation import isolated
from jaxrare.markov.exact.host import answer as host
from jaxrare.markov.exact.host.space import BRIEF_LIMITS, Limits
from jaxrare.markov.exact.solvers.system import OutOfRange
from jaxrare.markov.exact.traced import answer as traced
from jaxrare.markov.exact.traced import plans
from jaxrare.markov.model import question
from jaxrare.markov.model.chain import Chain
from jaxrare.markov.model.question import MarkovMethod, Measure, checked_chain, numbers_of

_STATES, _OPERATIONS = 10_000_000, 1e12
_TRACED_STATES, _TRACED_OPERATIONS = 100_000, 1e10
_TRANSITIONS_PER_STATE = 15
_BRIEF_OPERATIONS = 4e10

_NOT_TRACEABLE = (
    "Filters, and the properties G, W, R and U>=t with no upper time bound, cannot be traced: "
    "they work outside jit and vmap, with a first derivative by grad."
)
_OUT_OF_RANGE = "The answer needs numbers outside 1e-200 to 1e308, which only the traced path has."
_ZERO_BECAUSE = {
    question.HittingProbability: "No failed state can be reached before regeneration",
    question.MeanTimeToFailure: "The initial state is failed",
    question.Unreliability: "No failed state can be reached in that time",
    question.Unavailability: "No failed state can be reached, or none recurs",
}


class Exact(MarkovMethod):
    """Enumerate the states, and solve with full relative accuracy however stiff the chain is.

    With concrete numbers it works in NumPy and SciPy. Where it iterates or leaves states out,
    ``rel_error`` is a proved bound, and no longer 0.

    Parameters
    ----------
    max_states
        The most states to enumerate: by default 10,000,000, or 100,000 for ``prepare``. Only
        long-run measures and timed rewards need those beyond a failure.
    max_operations
        The most multiplications to spend on one answer: by default 1e12, or 1e10 for ``prepare``.

    References
    ----------
    W. K. Grassmann, M. I. Taksar and D. P. Heyman, "Regenerative analysis and steady state
    distributions for Markov chains", Operations Research 33(5), 1985.

    Examples
    --------
    >>> chain = Chain.from_matrix([[0, 1, 0], [0.999, 0, 0.001], [0, 0, 1]], 0, failed=2)
    >>> print(Exact().mttf(chain))
    2000 (Exact, exact)
    """

    max_states: int | None = eqx.field(static=True, default=None, kw_only=True)
    max_operations: float | None = eqx.field(static=True, default=None, kw_only=True)
    _is_brief: bool = eqx.field(static=True, default=False, init=False, repr=False)

    def __check_init__(self) -> None:
        if self.max_states is not None:
            check_count("max_states", self.max_states)
        budget = 1 if self.max_operations is None else self.max_operations
        if not (isinstance(budget, numbers.Real) and 1 <= float(budget) < np.inf):
            raise ValueError(f"max_operations must be a number of at least 1, got {budget!r}.")

    @isolated
    def prepare(
        self, chain: Chain, *, key: Array | None = None, measure: str | None = None
    ) -> "Exact":
        """A copy that works under ``jit`` and ``vmap``, on any chain of the same structure.

        Parameters
        ----------
        chain
            A chain with concrete numbers. Its zero weights must stay zero.
        key
            Unused; accepted so that all methods are prepared alike.
        measure
            The name of the one question to prepare for, such as ``"mttf"``. By default it is each
            that fits the budget, and one that does not raises ``TooLarge`` when it is asked.

        Returns
        -------
        Exact
            The prepared method.

        Raises
        ------
        TooLarge
            If ``measure``, or by default every measure, is over the budget.

        Examples
        --------
        >>> chain = Chain.from_matrix([[0.9, 0.1], [0, 1]], 0, failed=1)
        >>> method = Exact().prepare(chain, measure="mttf")
        """
        if measure not in (None, *plans.BY_QUESTION):
            names = ", ".join(plans.BY_QUESTION)
            raise ValueError(f"measure must be one of {names}, got {measure!r}.")
        made = self._plans(checked_chain(chain), plans.BY_QUESTION.get(measure or ""))
        return self._with_plan(Measure(chain), made)

    def hitting_probability(self, chain: Chain) -> Estimate:
        """The same as ``markov.hitting_probability(chain, self)``.

        Parameters
        ----------
        chain
            The model.

        Returns
        -------
        Estimate
            The answer.

        Examples
        --------
        >>> chain = Chain.from_matrix([[0.9, 0.1], [0.5, 0.5]], 0, failed=1)
        >>> print(Exact().hitting_probability(chain))
        0.1 (Exact, exact)
        """
        return self._solve(question.HittingProbability(chain))

    def mttf(self, chain: Chain) -> Estimate:
        """The same as ``markov.mttf(chain, self)``.

        Parameters
        ----------
        chain
            The model.

        Returns
        -------
        Estimate
            The answer.

        Examples
        --------
        >>> chain = Chain.from_matrix([[0.9, 0.1], [0.5, 0.5]], 0, failed=1)
        >>> print(Exact().mttf(chain))
        10 (Exact, exact)
        """
        return self._solve(question.MeanTimeToFailure(chain))

    def unavailability(self, chain: Chain) -> Estimate:
        """The same as ``markov.unavailability(chain, self)``.

        Parameters
        ----------
        chain
            The model.

        Returns
        -------
        Estimate
            The answer.

        Examples
        --------
        >>> chain = Chain.from_matrix([[0.9, 0.1], [0.5, 0.5]], 0, failed=1)
        >>> print(Exact().unavailability(chain))
        0.166667 (Exact, exact)
        """
        return self._solve(question.Unavailability(chain))

    def unreliability(self, chain: Chain, time: ArrayLike) -> Estimate:
        """The same as ``markov.unreliability(chain, time, self)``.

        Parameters
        ----------
        chain
            The model.
        time
            The length of the mission, or an array of lengths.

        Returns
        -------
        Estimate
            The answer.

        Examples
        --------
        >>> chain = Chain.from_matrix([[0.9, 0.1], [0.5, 0.5]], 0, failed=1)
        >>> print(Exact().unreliability(chain, 2))
        0.19 (Exact, exact)
        """
        time, invalid = question.checked_time(time, chain.continuous)
        return self._solve(question.Unreliability(chain, time)).invalid(invalid, question.BAD_TIME)

    def _answer(self, measure: Measure, plan: Any, key: Array | None, run: Run) -> Estimate:
        return self._solve(measure)

    @isolated
    def _solve(self, measure: Measure) -> Estimate:
        is_concrete = not (is_traced(detach(numbers_of(measure))) or is_staging())
        if is_concrete and (self._prepared is None or measure.exact_only):
            estimate = self._on_host(measure)
        elif plans.needed_by(measure) is None:
            raise TypeError(_NOT_TRACEABLE)
        else:
            estimate = self._traced(measure)
        log_value: Any = detach(estimate.log_value)
        log_value = log_value if is_traced(log_value) else np.asarray(log_value)
        why = _ZERO_BECAUSE.get(type(measure))
        if why and (is_traced(estimate.rel_error) or not np.isinf(estimate.rel_error).any()):
            estimate = estimate.note(log_value == -np.inf, f"{why}, so the result is exactly 0.")
        if isinstance(measure, question.MeanTimeToFailure | question.RewardToFailure):
            noun = "reward until" if isinstance(measure, question.RewardMeasure) else "time to"
            text = f"The chain may never fail, so the mean {noun} failure is infinite."
            estimate = estimate.note(log_value == np.inf, text)
        return estimate

    def _on_host(self, measure: Measure) -> Estimate:
        with contextlib.suppress(OutOfRange):
            return host.answer(measure, *self._host_budget(), self._traced)
        try:
            return self._traced(measure)
        except TooLarge as refusal:
            raise TooLarge(f"{_OUT_OF_RANGE} {refusal}") from None

    def _host_budget(self) -> tuple[Limits, float]:
        if self._is_brief:
            return BRIEF_LIMITS, _BRIEF_OPERATIONS
        states = int(self.max_states or _STATES)
        limits = Limits(states, _TRANSITIONS_PER_STATE * max(states, _STATES))
        return limits, self.max_operations or _OPERATIONS

    def _traced(self, measure: Measure) -> Estimate:
        name = plans.needed_by(measure)
        if name is None:
            raise TooLarge(_NOT_TRACEABLE)
        made = self._plan_for(measure, None) or plans.Plans({}, ())
        if refusal := dict(made.refusals).get(name):
            raise TooLarge(refusal)
        if name not in made.ready:
            made = self._plans(measure.chain, name)
        space, plan = made.ready[name]
        return traced.answer(measure, space, plan, self.max_operations or _TRACED_OPERATIONS)

    def _plans(self, chain: Chain, only: str | None) -> plans.Plans:
        states = int(self.max_states or _TRACED_STATES)
        operations = self.max_operations or _TRACED_OPERATIONS
        return plans.make_plans(concrete(chain, "Exact"), only, states, operations)


def first_attempt(measure: Measure) -> Exact:
    """What the default tries first: it gives up soon where a sampler could answer instead."""
    method = Exact()
    object.__setattr__(method, "_is_brief", not measure.exact_only)
    return method
