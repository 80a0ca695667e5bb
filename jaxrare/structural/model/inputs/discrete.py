"""Inputs that take separate values: step functions of a standard normal variable."""

import abc
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrare.core import detach, is_traced
from jaxrare.structural.model import normal
from jaxrare.structural.model.arrays import backend
from jaxrare.structural.model.inputs.marginal import Marginal, Parameters

_TRACED_WINDOW = 1024
_MOST_POISSON_RATE = 1e8


class Discrete(Marginal):
    """An input with a list of values."""

    @abc.abstractmethod
    def _atoms(self) -> tuple[Array, Array]:
        """The values in increasing order, and the logarithms of their probabilities."""

    def from_normal(self, u: ArrayLike) -> Array:
        values, log_masses = self._atoms()
        return lax.stop_gradient(jnp.asarray(values, float))[_step(log_masses, u)]

    def to_normal(self, x: ArrayLike) -> Array:
        """The u in the middle, by probability, of the step at ``x``.

        Parameters
        ----------
        x
            Values of the input.

        Returns
        -------
        Array
            Standard normal scores, shaped like ``x``.

        Examples
        --------
        >>> round(float(Bernoulli(0.5).to_normal(1.0)), 2)
        0.67
        """
        values, log_masses = self._atoms()
        x = jnp.asarray(x, float)[..., None]
        tails = (
            jax.nn.logsumexp(log_masses + jnp.log(side + (values == x) / 2), axis=-1)
            for side in (values < x, values > x)
        )
        return normal.from_tails(*tails)

    @property
    def mean(self) -> Array:
        values, log_masses = self._atoms()
        return jnp.sum(jnp.exp(log_masses) * values)

    @property
    def std(self) -> Array:
        values, log_masses = self._atoms()
        return jnp.sqrt(jnp.sum(jnp.exp(log_masses) * (values - self.mean) ** 2))

    def _log_mass(self, u: Array) -> Array:
        """The log probability of the value that ``u`` gives."""
        log_masses = self._atoms()[1]
        return log_masses[_step(log_masses, u)]


def _step(log_masses: Array, u: ArrayLike) -> Array:
    """The index of the atom at ``u``, counted from the nearer tail."""
    log_masses, u = lax.stop_gradient((log_masses, jnp.asarray(u, float)))
    masses, last = jnp.exp(log_masses), len(log_masses) - 1
    tail = jnp.maximum(normal.cdf(-jnp.abs(u)), jnp.finfo(u.dtype).tiny)
    from_below = jnp.searchsorted(jnp.cumsum(masses), tail)
    from_above = jnp.searchsorted(jnp.cumsum(masses[::-1]), tail)
    return jnp.clip(jnp.where(u < 0, from_below, last - from_above), 0, last)


class Bernoulli(Discrete):
    """An input that is 1 with probability ``p`` and otherwise 0, such as a rare load that is on.

    Parameters
    ----------
    p
        Strictly between 0 and 1.

    Examples
    --------
    >>> Bernoulli(p=1e-6).from_normal(jnp.array([4.7, 4.8])).tolist()
    [0.0, 1.0]
    """

    p: Array

    def __init__(self, p: ArrayLike) -> None:
        read = Parameters(self)
        chance = read.number("p", p)
        rule = "strictly between 0 and 1 (use Constant for a fixed input)"
        self.p = read.require((chance > 0) & (chance < 1), "p", chance, rule)

    def _atoms(self) -> tuple[Array, Array]:
        return jnp.arange(2.0), jnp.stack([jnp.log1p(-self.p), jnp.log(self.p)])


class Poisson(Discrete):
    """A count of independent events.

    Parameters
    ----------
    mean
        The expected count.

    Examples
    --------
    >>> float(Poisson(mean=3).from_normal(6.0))
    18.0
    """

    rate: Array
    window: int = eqx.field(static=True)  # how many counts round the mean are listed

    def __init__(self, mean: ArrayLike) -> None:
        read = Parameters(self)
        rate = read.positive("mean", mean)
        rule = f"at most {_MOST_POISSON_RATE:g} (use Normal for so large a count)"
        self.rate = read.require(rate <= _MOST_POISSON_RATE, "mean", rate, rule)
        known = detach(self.rate)
        needed = 0 if is_traced(known) else int(80 * math.sqrt(known))
        self.window = max(_TRACED_WINDOW, 1 << needed.bit_length())

    def _atoms(self) -> tuple[Array, Array]:
        first = jnp.maximum(jnp.floor(lax.stop_gradient(self.rate)) - self.window // 2, 0)
        counts = first + jnp.arange(self.window)
        # Sums of ratios keep the digits that k log λ - log k! loses, if they start at the mode.
        rises = jnp.log(self.rate / jnp.maximum(counts, 1))
        above = jnp.cumsum(jnp.where(counts > self.rate, rises, 0))
        below = lax.cumsum(jnp.where(counts > self.rate, 0, rises), reverse=True)
        return counts, jax.nn.log_softmax(above - jnp.append(below[1:], 0))

    def _log_unknown(self) -> Any:
        # Bennett's bound on the probability past either end of the window.
        xp, reach = backend(self.rate), self.window // 2 - 1
        return math.log(2) + reach - (self.rate + reach) * xp.log1p(reach / self.rate)


class Categorical(Discrete):
    """An input that takes one of a few values, such as a load case or a soil class.

    Parameters
    ----------
    probabilities
        One for each value. They sum to 1, and a gradient is that of ``p / sum(p)``.
    values
        Plain numbers; 0, 1, 2 and so on by default. They are floats when they reach g.

    Examples
    --------
    >>> round(float(Categorical([0.7, 0.2, 0.1], values=[0, 10, 50]).mean), 6)
    7.0
    """

    probabilities: Array
    values: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self, probabilities: ArrayLike | Sequence[Any], values: Sequence[float] | None = None
    ) -> None:
        read, xp = Parameters(self), backend(probabilities)
        given = xp.asarray(probabilities, float)
        if is_traced(values):
            raise TypeError(
                "Categorical: values must be plain numbers. To differentiate in them, leave them "
                "out, and let g look them up in params."
            )
        listed = np.arange(given.size, dtype=float) if values is None else np.asarray(values, float)
        if given.ndim != 1 or listed.shape != given.shape or not np.isfinite(listed).all():
            raise ValueError(
                "Categorical: give a list of probabilities and as many finite values; got shape "
                f"{given.shape} and values {listed.tolist()}."
            )
        # A value that is never drawn says nothing about the derivative in its probability.
        allowed, rule = (given >= 0, "0 or more") if xp is np else (given > 0, "positive")
        given = read.require(allowed, "probabilities", given, rule)
        whole = abs(given.sum() - 1) < 1e-3
        given = read.require(whole, "probabilities", given, "a list that sums to 1")
        order = np.argsort(listed, kind="stable")
        self.probabilities, self.values = given[order], tuple(listed[order].tolist())

    def _atoms(self) -> tuple[Array, Array]:
        return jnp.asarray(self.values), jnp.log(self.probabilities / self.probabilities.sum())
