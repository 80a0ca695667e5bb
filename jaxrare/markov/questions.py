"""The questions that can be asked of a chain."""

from typing import Unpack

from jax import Array
from jax.typing import ArrayLike

from jaxrare.core import Estimate, Run, RunOptions, ask
from jaxrare.markov.methods.auto import Auto
from jaxrare.markov.methods.exact import Exact
from jaxrare.markov.model import question
from jaxrare.markov.model.chain import Chain
from jaxrare.markov.model.question import (
    BAD_TIME,
    MarkovMethod,
    Measure,
    checked_chain,
    checked_time,
)
from jaxrare.markov.model.reward import StateReward, TransitionReward, reward_rate


def hitting_probability(
    chain: Chain,
    method: MarkovMethod | None = None,
    *,
    key: Array | None = None,
    exact: bool = True,
    **options: Unpack[RunOptions],
) -> Estimate:
    """The probability of failing before the chain regenerates.

    Parameters
    ----------
    chain
        The model.
    method
        ``Auto()`` by default, or ``Exact()``, ``ZVA()``, ``FailureBiasing()``, ``Splitting()``
        or ``Crude()``.
    key
        A JAX key, for every method but ``Exact``.
    exact
        With False, the default is chosen among the samplers.
    **options
        The run options, such as ``samples`` or ``rel_error``.

    Returns
    -------
    Estimate
        The probability.

    References
    ----------
    D. Reijsbergen, P.-T. de Boer, W. Scheinhardt and S. Juneja, "Some advances in importance
    sampling of reliability models based on zero variance approximation".

    Examples
    --------
    >>> chain = Chain.from_matrix([[0, 1, 0], [0.999, 0, 0.001], [0, 0, 1]], 0, failed=2)
    >>> print(hitting_probability(chain))
    0.001 (Exact, exact)
    """
    return answer(question.HittingProbability(chain), method, key, exact, options).warn()


def mttf(
    chain: Chain,
    method: MarkovMethod | None = None,
    *,
    key: Array | None = None,
    exact: bool = True,
    **options: Unpack[RunOptions],
) -> Estimate:
    """The mean time from the initial state to the first failure; in steps, in discrete time.

    The chain's ``regeneration`` plays no part.

    Parameters
    ----------
    chain, method, key, exact, **options
        As for :func:`hitting_probability`.

    Returns
    -------
    Estimate
        The time, which is infinite if the chain may never fail.

    Examples
    --------
    >>> chain = Chain.from_matrix([[0, 1, 0], [0.999, 0, 0.001], [0, 0, 1]], 0, failed=2)
    >>> print(mttf(chain))
    2000 (Exact, exact)
    """
    return answer(question.MeanTimeToFailure(chain), method, key, exact, options).warn()


def unavailability(
    chain: Chain,
    method: MarkovMethod | None = None,
    *,
    key: Array | None = None,
    exact: bool = True,
    **options: Unpack[RunOptions],
) -> Estimate:
    """The long-run share of time spent in failed states, whose transitions go on as given.

    Parameters
    ----------
    chain, method, key, exact, **options
        As for :func:`hitting_probability`.

    Returns
    -------
    Estimate
        The share.

    Examples
    --------
    >>> chain = Chain.from_matrix([[0, 1], [99, 0]], 0, failed=1, continuous=True)
    >>> print(unavailability(chain))
    0.01 (Exact, exact)
    """
    return answer(question.Unavailability(chain), method, key, exact, options).warn()


def unreliability(
    chain: Chain,
    time: ArrayLike,
    method: MarkovMethod | None = None,
    *,
    key: Array | None = None,
    exact: bool = True,
    **options: Unpack[RunOptions],
) -> Estimate:
    """The probability of failing by ``time``.

    Parameters
    ----------
    time
        One time or an array of them; steps in discrete time.
    chain, method, key, exact, **options
        As for :func:`hitting_probability`.

    Returns
    -------
    Estimate
        Shaped like ``time``, and in continuous time differentiable in it too.

    Examples
    --------
    >>> chain = Chain.from_matrix([[0.9, 0.1], [0, 1]], 0, failed=1)
    >>> print(unreliability(chain, 2))
    0.19 (Exact, exact)
    """
    time, invalid = checked_time(time, checked_chain(chain).continuous)
    estimate = answer(question.Unreliability(chain, time), method, key, exact, options)
    return estimate.invalid(invalid, BAD_TIME).warn()


def reward_to_failure(
    chain: Chain,
    reward: StateReward | None,
    method: MarkovMethod | None = None,
    *,
    transition_reward: TransitionReward | None = None,
    key: Array | None = None,
    exact: bool = True,
    **options: Unpack[RunOptions],
) -> Estimate:
    """The mean reward that is earned until the first failure.

    Parameters
    ----------
    chain
        The model.
    reward
        ``reward(state, params)`` is earned for each unit of time, or step, in a state. It may be
        None. No reward may be negative.
    transition_reward
        ``transition_reward(state, successor, params)`` is earned by each transition.
    method, key, exact, **options
        As for :func:`hitting_probability`, but only ``Exact`` answers.

    Returns
    -------
    Estimate
        The reward, which is infinite if the chain may never fail.

    Examples
    --------
    >>> chain = Chain.from_matrix([[0, 1, 0], [0.999, 0, 0.001], [0, 0, 1]], 0, failed=2)
    >>> print(reward_to_failure(chain, lambda state, params: state == 1))
    1000 (Exact, exact)
    """
    rate = reward_rate(checked_chain(chain), reward, transition_reward)
    return answer(question.RewardToFailure(chain, rate), method, key, exact, options).warn()


def long_run_reward(
    chain: Chain,
    reward: StateReward | None,
    method: MarkovMethod | None = None,
    *,
    transition_reward: TransitionReward | None = None,
    key: Array | None = None,
    exact: bool = True,
    **options: Unpack[RunOptions],
) -> Estimate:
    """The reward for each unit of time, or step, in the long run. Failure stops nothing.

    Parameters
    ----------
    chain, reward, transition_reward, method, key, exact, **options
        As for :func:`reward_to_failure`.

    Returns
    -------
    Estimate
        The rate of reward.

    Examples
    --------
    >>> chain = Chain.from_matrix([[0, 1], [99, 0]], 0, failed=1, continuous=True)
    >>> print(long_run_reward(chain, None, transition_reward=lambda old, new, _: new < old))
    0.99 (Exact, exact)
    """
    rate = reward_rate(checked_chain(chain), reward, transition_reward)
    return answer(question.LongRunReward(chain, rate), method, key, exact, options).warn()


def cumulative_reward(
    chain: Chain,
    reward: StateReward | None,
    time: ArrayLike,
    method: MarkovMethod | None = None,
    *,
    transition_reward: TransitionReward | None = None,
    key: Array | None = None,
    exact: bool = True,
    **options: Unpack[RunOptions],
) -> Estimate:
    """The mean reward that is earned until ``time``. Failure stops nothing.

    Parameters
    ----------
    time
        One time or an array of them; steps in discrete time.
    chain, reward, transition_reward, method, key, exact, **options
        As for :func:`reward_to_failure`.

    Returns
    -------
    Estimate
        Shaped like ``time``, and in continuous time differentiable in it too.

    Examples
    --------
    >>> chain = Chain.from_matrix([[0.9, 0.1], [0, 1]], 0, failed=1)
    >>> print(cumulative_reward(chain, lambda state, params: state == 0, 3))
    2.71 (Exact, exact)
    """
    rate = reward_rate(checked_chain(chain), reward, transition_reward)
    time, invalid = checked_time(time, checked_chain(chain).continuous)
    estimate = answer(question.CumulativeReward(chain, rate, time), method, key, exact, options)
    return estimate.invalid(invalid, BAD_TIME).warn()


def instant_reward(
    chain: Chain,
    reward: StateReward | None,
    time: ArrayLike,
    method: MarkovMethod | None = None,
    *,
    key: Array | None = None,
    exact: bool = True,
    **options: Unpack[RunOptions],
) -> Estimate:
    """The mean reward of the state that the chain is in at ``time``.

    Parameters
    ----------
    time
        One time or an array of them; steps in discrete time.
    chain, reward, method, key, exact, **options
        As for :func:`reward_to_failure`.

    Returns
    -------
    Estimate
        Shaped like ``time``, and in continuous time differentiable in it too.

    Examples
    --------
    >>> chain = Chain.from_matrix([[0.9, 0.1], [0, 1]], 0, failed=1)
    >>> print(instant_reward(chain, lambda state, params: 10 * state, 2))
    1.9 (Exact, exact)
    """
    rate = reward_rate(checked_chain(chain), reward, None)
    time, invalid = checked_time(time, checked_chain(chain).continuous)
    estimate = answer(question.InstantReward(chain, rate, time), method, key, exact, options)
    return estimate.invalid(invalid, BAD_TIME).warn()


def answer(
    measure: Measure,
    method: MarkovMethod | None,
    key: Array | None,
    exact: bool,
    options: RunOptions,
) -> Estimate:
    """Check the arguments that all questions share, and put the measure to the method."""
    run = Run.from_options(options)
    checked_chain(measure.chain)
    if not isinstance(method, MarkovMethod | None):
        raise TypeError(
            f"method must be Auto(), Exact() or a sampler such as Splitting(), got {method!r}."
        )
    if measure.exact_only and not (isinstance(method, Auto | Exact) if method else exact):
        raise ValueError(
            "No sampler answers rewards, filters or path properties other than F and U from time "
            "0. Use the default method, or Exact."
        )
    default = Exact() if measure.exact_only else Auto(exact=exact)
    return ask(default if method is None else method, measure, key, run)
