"""The measures of a chain, and how they are put to a method."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core import Method, Structure, detach, is_traced
from jaxrare.markov.model.chain import Chain

BAD_TIME = "time must be finite and not negative."


class Filter(NamedTuple):
    """Ask from several states, and ``combine`` the answers.

    ``states`` marks them among an array of reachable states. By default they are the initial ones.
    """

    combine: Literal["min", "max", "avg", "sum", "state"]
    states: Callable[[np.ndarray], np.ndarray] | None = None


@dataclasses.dataclass(frozen=True)
class Measure:
    """A number that is asked of a chain. This class itself stands for any, as in ``prepare``."""

    chain: Chain
    over: Filter | None = dataclasses.field(default=None, kw_only=True)

    @property
    def exact_only(self) -> bool:
        """Whether no sampler answers it."""
        return self.over is not None


class HittingProbability(Measure):
    """The probability of failing before the chain regenerates."""


class MeanTimeToFailure(Measure):
    """The mean time from the initial state to the first failure."""


class Unavailability(Measure):
    """The long-run share of time in failed states."""


@dataclasses.dataclass(frozen=True)
class Unreliability(Measure):
    """The probability of failing by each entry of ``time``."""

    time: Any


class _Unsampled(Measure):
    @property
    def exact_only(self) -> bool:
        return True


class NextFailure(_Unsampled):
    """The probability that the first transition, which may be a self-loop, ends failed."""


@dataclasses.dataclass(frozen=True)
class Until(_Unsampled):
    """The probability of being failed at some time in an interval, and active until then.

    The interval runs from ``start`` for the ``time``, or for ever if that is None. The ``negated``
    measure is the probability of the opposite.
    """

    start: Any
    time: Any
    negated: bool = False


@dataclasses.dataclass(frozen=True)
class RewardMeasure(_Unsampled):
    """``reward`` is a pytree, and a function that gives the rate at which a state earns."""

    reward: Any


class RewardToFailure(RewardMeasure):
    """The mean reward until the first failure; infinite if that may never come."""


class LongRunReward(RewardMeasure):
    """The reward for each unit of time, in the long run."""


@dataclasses.dataclass(frozen=True)
class CumulativeReward(RewardMeasure):
    """The mean reward until each entry of ``time``."""

    time: Any


@dataclasses.dataclass(frozen=True)
class InstantReward(RewardMeasure):
    """The mean rate of reward at each entry of ``time``."""

    time: Any


def is_probability(measure: Measure) -> bool:
    """Whether the value from each state is at most 1."""
    return not isinstance(measure, MeanTimeToFailure | RewardMeasure)


def numbers_of(measure: Measure) -> dict[str, Any]:
    """The fields that may hold tracers, by name."""
    return {name: field for name, field in vars(measure).items() if name not in ("over", "negated")}


class MarkovMethod(Method[Measure]):
    """A way to compute the measures of a chain."""

    def prepare(self, chain: Chain, *, key: Array | None = None) -> Self:
        """A copy that is planned for ``chain``, and works under ``jit`` and ``vmap``.

        It stays unbiased for other parameters.

        Parameters
        ----------
        chain
            A chain with concrete numbers.
        key
            A JAX key, for a method that runs a pilot.

        Returns
        -------
        MarkovMethod
            A method of the same class, with its plan.

        Examples
        --------
        >>> from jaxrare import markov
        >>> chain = Chain.from_matrix([[0.9, 0.1], [0.5, 0.5]], 0, failed=1)
        >>> print(markov.mttf(chain, markov.Auto().prepare(chain)))
        10 (Exact, exact)
        """
        return self._prepare(Measure(checked_chain(chain)), key)

    def _structure(self, measure: Measure) -> Structure:
        chain = measure.chain
        time = "continuous" if chain.continuous else "discrete"
        text = f"states of shape {chain.initial.shape} and {chain.slots} slots in {time} time"
        return Structure(text, "chain", text)


def checked_chain(chain: Any) -> Chain:
    """``chain``, which must be one."""
    if not isinstance(chain, Chain):
        raise TypeError(
            f"chain must be a markov.Chain, got {type(chain).__name__}. Use Chain.from_matrix for "
            "a matrix, and model.chain(...) for a PRISM model."
        )
    return chain


def checked_time(time: Any, continuous: bool) -> tuple[Any, Any]:
    """``time`` as floats, and whether a traced one is invalid."""
    plain = detach(time)
    if not is_traced(plain) and np.asarray(plain).dtype.kind not in "iuf":
        raise TypeError(f"time must be a number or an array of numbers, got {time!r}.")
    if not is_traced(plain) and not np.all(np.isfinite(plain) & (np.asarray(plain) >= 0)):
        raise ValueError(f"time must be finite and not negative, got {plain}.")
    if not is_traced(time):
        time = np.asarray(time if continuous else np.floor(time), float)
        return time, np.zeros(time.shape, bool)
    invalid = ~((plain >= 0) & (plain < jnp.inf))
    time = jnp.where(invalid, 1, time).astype(float)
    return time if continuous else jnp.floor(time), invalid
