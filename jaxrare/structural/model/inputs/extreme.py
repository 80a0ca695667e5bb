"""Extreme-value inputs. Each is a simple function of an exponential variable."""

import functools
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxrare.core.numerics.roots import increasing_root
from jaxrare.core.tracing.compilation import quick_jit
from jaxrare.structural.model import normal
from jaxrare.structural.model.inputs.marginal import Marginal, Parameters

_GUMBEL_STD = math.pi / math.sqrt(6)


class _AbstractGumbel(Marginal):
    loc: Array
    scale: Array
    _sign: ClassVar[int]

    def __init__(
        self,
        mean: ArrayLike | None = None,
        std: ArrayLike | None = None,
        *,
        loc: ArrayLike | None = None,
        scale: ArrayLike | None = None,
    ) -> None:
        read = Parameters(self)
        if read.choose({"mean": mean, "std": std}, {"loc": loc, "scale": scale}):
            self.loc, self.scale = read.finite("loc", loc), read.positive("scale", scale)
        else:
            self.scale = read.positive("std", std) / _GUMBEL_STD
            self.loc = read.finite("mean", mean) + self._sign * np.euler_gamma * self.scale

    def from_normal(self, u: ArrayLike) -> Array:
        y = normal.to_log_exponential(self._sign * jnp.asarray(u, float))
        return self.loc + self._sign * self.scale * y

    def to_normal(self, x: ArrayLike) -> Array:
        y = self._sign * (jnp.asarray(x, float) - self.loc) / self.scale
        return self._sign * normal.from_log_exponential(y)

    @property
    def mean(self) -> Array:
        return self.loc - self._sign * np.euler_gamma * self.scale

    @property
    def std(self) -> Array:
        return _GUMBEL_STD * self.scale


class Gumbel(_AbstractGumbel):
    """A Gumbel input of the maximum type, F(x) = exp(-exp(-(x - loc) / scale)).

    Parameters
    ----------
    mean, std
        The mean and the standard deviation.
    loc, scale
        Or the mode, and the positive scale.

    Examples
    --------
    >>> round(float(Gumbel(mean=25, std=5).from_normal(10.0)))
    230
    """

    _sign: ClassVar[int] = -1


class GumbelMin(_AbstractGumbel):
    """A Gumbel input of the minimum type, F(x) = 1 - exp(-exp((x - loc) / scale)).

    Parameters
    ----------
    mean, std
        The mean and the standard deviation.
    loc, scale
        Or the mode, and the positive scale.

    Examples
    --------
    >>> round(float(GumbelMin(loc=0, scale=1).mean), 3)
    -0.577
    """

    _sign: ClassVar[int] = 1


def _log_moment_ratio(power: Array) -> Array:
    """log(E[Y²] / E[Y]²) for Y = Eᵖ with E exponential."""
    # The two log-gammas cancel at small powers, where their series does not.
    k = np.arange(16, 1, -1)
    coefficients = (-1.0) ** k * scipy.special.zeta(k) * (2.0**k - 2) / k
    series = power**2 * jnp.polyval(jnp.asarray(coefficients), power)
    return jnp.where(jnp.abs(power) < 0.04, series, gammaln(1 + 2 * power) - 2 * gammaln(1 + power))


@functools.partial(quick_jit, static_argnums=0)
def _shape_and_scale(sign: int, excess: Array, std: Array) -> tuple[Array, Array]:
    target = jnp.log(jnp.log1p((std / excess) ** 2))
    log_power = increasing_root(
        lambda t: jnp.log(_log_moment_ratio(sign * jnp.exp(t))) - target,
        -25,
        math.log(100 if sign > 0 else 0.5),
        target,
    )
    power = jnp.where(jnp.isnan(target), jnp.nan, jnp.exp(log_power))
    return 1 / power, excess * jnp.exp(-gammaln(1 + sign * power))


class _AbstractPower(Marginal):
    shape: Array
    scale: Array
    loc: Array
    _sign: ClassVar[int]

    def __init__(
        self,
        mean: ArrayLike | None = None,
        std: ArrayLike | None = None,
        *,
        shape: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        loc: ArrayLike = 0.0,
    ) -> None:
        read = Parameters(self)
        self.loc = read.finite("loc", loc)
        if read.choose({"mean": mean, "std": std}, {"shape": shape, "scale": scale}):
            self.shape, self.scale = read.positive("shape", shape), read.positive("scale", scale)
        else:
            excess = read.above("mean", mean, self.loc, "loc") - self.loc
            self.shape, self.scale = _shape_and_scale(self._sign, excess, read.positive("std", std))

    def from_normal(self, u: ArrayLike) -> Array:
        y = normal.to_log_exponential(self._sign * jnp.asarray(u, float))
        return self.loc + self.scale * jnp.exp(self._sign * y / self.shape)

    def to_normal(self, x: ArrayLike) -> Array:
        y = self._sign * self.shape * jnp.log(jnp.maximum(x - self.loc, 0) / self.scale)
        return self._sign * normal.from_log_exponential(y)

    @property
    def mean(self) -> Array:
        power = self._sign / self.shape
        return jnp.where(power > -1, self.loc + self.scale * jnp.exp(gammaln(1 + power)), jnp.inf)

    @property
    def std(self) -> Array:
        power = jnp.asarray(self._sign / self.shape)
        variation = jnp.sqrt(jnp.expm1(_log_moment_ratio(power)))
        return jnp.where(power > -0.5, (self.mean - self.loc) * variation, jnp.inf)


class Weibull(_AbstractPower):
    """A Weibull input, F(x) = 1 - exp(-((x - loc) / scale)^shape).

    Parameters
    ----------
    mean, std
        The mean and the standard deviation.
    shape, scale
        Or these two, both positive.
    loc
        The lower bound.

    Examples
    --------
    >>> round(float(Weibull(mean=3, std=3).shape), 3)
    1.0
    """

    _sign: ClassVar[int] = 1


class Frechet(_AbstractPower):
    """A Fréchet input, F(x) = exp(-((x - loc) / scale)^-shape).

    Parameters
    ----------
    mean, std
        The mean and the standard deviation.
    shape, scale
        Or these two, both positive.
    loc
        The lower bound.

    Examples
    --------
    >>> round(float(Frechet(shape=4, scale=1).mean), 3)
    1.225
    """

    _sign: ClassVar[int] = -1
