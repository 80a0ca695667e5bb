"""Normal, lognormal, exponential, uniform and constant inputs."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrare.core import is_traced
from jaxrare.structural.model import normal
from jaxrare.structural.model.arrays import backend
from jaxrare.structural.model.inputs.marginal import Marginal, Parameters


class Normal(Marginal):
    """A normal input.

    Parameters
    ----------
    mean, std
        The mean and the standard deviation.

    Examples
    --------
    >>> float(Normal(mean=10, std=2).from_normal(3.0))
    16.0
    """

    loc: Array
    scale: Array

    def __init__(self, mean: ArrayLike = 0.0, std: ArrayLike = 1.0) -> None:
        read = Parameters(self)
        self.loc, self.scale = read.finite("mean", mean), read.positive("std", std)

    def from_normal(self, u: ArrayLike) -> Array:
        return self.loc + self.scale * jnp.asarray(u, float)

    def to_normal(self, x: ArrayLike) -> Array:
        return (jnp.asarray(x, float) - self.loc) / self.scale

    @property
    def mean(self) -> Array:
        return self.loc

    @property
    def std(self) -> Array:
        return self.scale


def _log_moments(mean: Any, std: Any, loc: Any) -> tuple[Any, Any]:
    xp, excess = backend(mean, std, loc), mean - loc
    variance = xp.log1p((std / excess) ** 2)
    return xp.log(excess) - variance / 2, xp.sqrt(variance)


_log_moments_traced = jax.jit(_log_moments)


class LogNormal(Marginal):
    """A lognormal input: log(X - loc) is normal.

    Parameters
    ----------
    mean, std
        The moments of X itself.
    mu, sigma
        Or the mean and standard deviation of log(X - loc).
    loc
        The lower bound.

    Examples
    --------
    >>> round(float(LogNormal(mean=120, std=12).sigma), 4)
    0.0998
    """

    mu: Array
    sigma: Array
    loc: Array

    def __init__(
        self,
        mean: ArrayLike | None = None,
        std: ArrayLike | None = None,
        *,
        mu: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        loc: ArrayLike = 0.0,
    ) -> None:
        read = Parameters(self)
        self.loc = read.finite("loc", loc)
        if read.choose({"mean": mean, "std": std}, {"mu": mu, "sigma": sigma}):
            self.mu, self.sigma = read.finite("mu", mu), read.positive("sigma", sigma)
            return
        given = read.above("mean", mean, self.loc, "loc"), read.positive("std", std), self.loc
        self.mu, self.sigma = (_log_moments_traced if is_traced(given) else _log_moments)(*given)

    def from_normal(self, u: ArrayLike) -> Array:
        return self.loc + jnp.exp(self.mu + self.sigma * jnp.asarray(u, float))

    def to_normal(self, x: ArrayLike) -> Array:
        return (jnp.log(jnp.maximum(x - self.loc, 0)) - self.mu) / self.sigma

    @property
    def mean(self) -> Array:
        return self.loc + jnp.exp(self.mu + self.sigma**2 / 2)

    @property
    def std(self) -> Array:
        return jnp.exp(self.mu + self.sigma**2 / 2) * jnp.sqrt(jnp.expm1(self.sigma**2))


class Exponential(Marginal):
    """An exponential input.

    Parameters
    ----------
    mean
        The mean.
    std
        With ``mean``, puts the lower bound at ``mean - std``.
    rate
        Or the rate.
    loc
        The lower bound, 0 by default.

    Examples
    --------
    >>> float(Exponential(rate=4).mean)
    0.25
    """

    loc: Array
    scale: Array

    def __init__(
        self,
        mean: ArrayLike | None = None,
        std: ArrayLike | None = None,
        *,
        rate: ArrayLike | None = None,
        loc: ArrayLike | None = None,
    ) -> None:
        read = Parameters(self)
        form = read.choose({"mean": mean}, {"rate": rate}, {"mean": mean, "std": std})
        if form == 2:
            read.choose({"std": std}, {"loc": loc})
            self.scale = read.positive("std", std)
            self.loc = read.finite("mean", mean) - self.scale
            return
        self.loc = read.finite("loc", 0.0 if loc is None else loc)
        if form == 1:
            self.scale = 1 / read.positive("rate", rate)
        else:
            self.scale = read.above("mean", mean, self.loc, "loc") - self.loc

    def from_normal(self, u: ArrayLike) -> Array:
        return self.loc - self.scale * normal.log_cdf(-jnp.asarray(u, float))

    def to_normal(self, x: ArrayLike) -> Array:
        return normal.from_log_exponential(jnp.log(jnp.maximum(x - self.loc, 0) / self.scale))

    @property
    def mean(self) -> Array:
        return self.loc + self.scale

    @property
    def std(self) -> Array:
        return self.scale


class Uniform(Marginal):
    """A uniform input.

    Parameters
    ----------
    low, high
        The bounds.
    mean, std
        Or the mean and the standard deviation.

    Examples
    --------
    >>> float(Uniform(low=2, high=4).from_normal(0.0))
    3.0
    """

    low: Array
    high: Array

    def __init__(
        self,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        mean: ArrayLike | None = None,
        std: ArrayLike | None = None,
    ) -> None:
        read = Parameters(self)
        if read.choose({"low": low, "high": high}, {"mean": mean, "std": std}):
            centre, reach = read.finite("mean", mean), math.sqrt(3) * read.positive("std", std)
            self.low, self.high = centre - reach, centre + reach
        else:
            self.low = read.finite("low", low)
            self.high = read.above("high", high, self.low, "low")

    def from_normal(self, u: ArrayLike) -> Array:
        u = jnp.asarray(u, float)
        gap = (self.high - self.low) * normal.cdf(jnp.where(u < 0, u, -u))
        return jnp.where(u < 0, self.low + gap, self.high - gap)

    def to_normal(self, x: ArrayLike) -> Array:
        gaps = jnp.stack([x - self.low, self.high - x]) / (self.high - self.low)
        return normal.from_tails(*jnp.log(jnp.maximum(gaps, 0)))

    @property
    def mean(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def std(self) -> Array:
        return (self.high - self.low) / math.sqrt(12)


class Constant(Marginal):
    """A fixed input. It takes no axis of standard normal space. A plain number means the same.

    Parameters
    ----------
    value
        The number, which may be traced.

    Examples
    --------
    >>> float(Constant(9.81).mean)
    9.81
    """

    value: Array

    def __init__(self, value: ArrayLike) -> None:
        self.value = Parameters(self).finite("value", value)

    def from_normal(self, u: ArrayLike) -> Array:
        return self.value + jnp.zeros(jnp.shape(u))

    def to_normal(self, x: ArrayLike) -> Array:
        return jnp.zeros(jnp.shape(x))

    @property
    def mean(self) -> Array:
        return self.value

    @property
    def std(self) -> Array:
        return jnp.zeros(())
