"""Archimedean copulas, C(v) = ψ(t₁ + t₂ + ...) with vᵢ = ψ(tᵢ).

Given m earlier inputs whose t sum to s, the next has the rank w = ψ⁽ᵐ⁾(s + t) / ψ⁽ᵐ⁾(s). All of it
is carried as log t and log(-log w), which keep their digits in both tails.
"""

import abc
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrare.core.numerics.roots import increasing_root
from jaxrare.structural.model import normal
from jaxrare.structural.model.arrays import backend
from jaxrare.structural.model.inputs.dependence import nataf
from jaxrare.structural.model.inputs.dependence.copula import Between, Copula, Tie, listed
from jaxrare.structural.model.inputs.marginal import Parameters

# Below this logarithm, log(1 + x) and exp(x) - 1 are both x.
_TINY = -37.0
# Stands for log 0 where an infinity would spoil a derivative.
_ABSENT = -1e30


def _log_log1p(log_x: Array) -> Array:
    """log log(1 + x)."""
    return jnp.where(log_x < _TINY, log_x, jnp.log(jax.nn.softplus(jnp.maximum(log_x, _TINY))))


def _log_rise(log_x: Array) -> Array:
    """log(1 - exp(-x))."""
    near = normal.log_complement(-jnp.exp(jnp.clip(log_x, _TINY, -_TINY)))
    return jnp.where(log_x < _TINY, log_x, near)


def _log_expm1(log_x: Array) -> Array:
    """log(exp(x) - 1)."""
    return jnp.exp(jnp.minimum(log_x, -_TINY)) + _log_rise(log_x)


def _log_minus_log(log_p: Array, log_rest: Array) -> Array:
    """log(-log p), from p or from 1 - p, whichever is smaller."""
    return _log_log1p(log_rest - log_p)


def _log_decay(log_weights: Array, log_rates: Array) -> Array:
    """log(-log Σ wⱼ exp(-rⱼ)), for weights that are first scaled to sum to 1."""
    log_weights = jax.nn.log_softmax(log_weights)
    kept = jax.nn.logsumexp(log_weights - jnp.exp(jnp.minimum(log_rates, -_TINY)))
    return _log_minus_log(kept, jax.nn.logsumexp(log_weights + _log_rise(log_rates)))


class _ArchimedeanTie(Tie):
    theta: Array

    @abc.abstractmethod
    def _log_t(self, z: Array) -> Array:
        """log t, from normal scores."""

    @abc.abstractmethod
    def _score(self, log_t: Array) -> Array:
        """The inverse of :meth:`_log_t`."""

    @abc.abstractmethod
    def _log_hazard(self, m: Array, log_s: Array, log_t: Array) -> Array:
        """log(-log w), which increases with t."""

    def _solve(self, m: Array, log_s: Array, log_hazard: Array) -> Array:
        """The inverse of :meth:`_log_hazard`."""

        def excess(stretched: Array) -> Array:
            return self._log_hazard(m, log_s, jnp.sinh(stretched)) - log_hazard

        return jnp.sinh(increasing_root(excess, -12, 12, log_hazard, smooth=True))

    def dependent(self, u: Array) -> Array:
        def advance(log_s: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            log_t = self._solve(row[0], log_s, row[1])
            return jnp.logaddexp(log_s, log_t), log_t

        rows = jnp.arange(1, len(u)), normal.to_log_exponential(-u[1:])
        return jnp.append(u[0], self._score(lax.scan(advance, self._log_t(u[0]), rows)[1]))

    def independent(self, z: Array) -> Array:
        log_t = self._log_t(z)
        rows = jnp.arange(1, len(z)), lax.cumlogsumexp(log_t)[:-1], log_t[1:]
        return jnp.append(z[0], -normal.from_log_exponential(jax.vmap(self._log_hazard)(*rows)))


class _ClaytonTie(_ArchimedeanTie):
    """ψ(t) = (1 + t)^(-1/θ)."""

    def _log_t(self, z: Array) -> Array:
        return _log_expm1(jnp.log(self.theta) + normal.to_log_exponential(-z))

    def _score(self, log_t: Array) -> Array:
        return -normal.from_log_exponential(_log_log1p(log_t) - jnp.log(self.theta))

    def _log_hazard(self, m: Array, log_s: Array, log_t: Array) -> Array:
        return jnp.log(m + 1 / self.theta) + _log_log1p(log_t - jax.nn.softplus(log_s))

    def _solve(self, m: Array, log_s: Array, log_hazard: Array) -> Array:
        return jax.nn.softplus(log_s) + _log_expm1(log_hazard - jnp.log(m + 1 / self.theta))


class _GumbelTie(_ArchimedeanTie):
    """ψ(t) = exp(-y) with y = t^(1/θ), and |ψ⁽ᵐ⁾| = ψ t⁻ᵐ Σⱼ aₘⱼ yʲ."""

    def _log_t(self, z: Array) -> Array:
        return self.theta * normal.to_log_exponential(-z)

    def _score(self, log_t: Array) -> Array:
        return -normal.from_log_exponential(log_t / self.theta)

    def _log_hazard(self, m: Array, log_s: Array, log_t: Array) -> Array:
        theta, powers = self.theta, jnp.arange(1, len(self.axes))
        log_y, log_stretch = log_s / theta, _log_log1p(log_t - log_s)
        log_rates = _log_gaps(theta, m, powers) + log_stretch
        log_weights = _log_coefficients(theta, len(powers))[m - 1] + powers * log_y
        leading = log_y + _log_expm1(log_stretch - jnp.log(theta))
        return jnp.logaddexp(leading, _log_decay(log_weights, log_rates))


def _log_gaps(theta: Array, m: Array, powers: Array) -> Array:
    """log(m - j / θ) for each power j up to m."""
    # At θ = 1 the last gap is 0, and its logarithm would have no derivative.
    excess = jnp.where(theta == 1, 1e-30, 0) + (theta - 1) / theta
    return jnp.log(jnp.where(powers <= m, (m - powers) + powers * excess, 1))


def _log_coefficients(theta: Array, size: int) -> Array:
    """log aₘⱼ for m and j from 1, by a₍ₘ₊₁₎ⱼ = aₘ₍ⱼ₋₁₎ / θ + (m - j / θ) aₘⱼ."""
    powers = jnp.arange(1, size + 1)

    def differentiate(row: Array, m: Array) -> tuple[Array, Array]:
        kept = row + _log_gaps(theta, m, powers)
        return jnp.logaddexp(kept, jnp.append(_ABSENT, row[:-1]) - jnp.log(theta)), row

    return lax.scan(differentiate, jnp.where(powers == 1, -jnp.log(theta), _ABSENT), powers)[1]


class _FrankTie(_ArchimedeanTie):
    """ψ(t) = -log(1 - y) / θ with y = (1 - exp(-θ)) exp(-t), and θ |ψ⁽ᵐ⁾| = Σⱼ Aₘⱼ yʲ / (1 - y)ᵐ.

    The A are Eulerian numbers. For two inputs, a negative θ is the mirror image of a positive one.
    """

    sign: Array

    def dependent(self, u: Array) -> Array:
        return self._mirror(super().dependent(self._mirror(u)))

    def independent(self, z: Array) -> Array:
        return self._mirror(super().independent(self._mirror(z)))

    def _mirror(self, scores: Array) -> Array:
        return scores.at[1].multiply(self.sign)

    def _log_t(self, z: Array) -> Array:
        below, above = (jnp.log(self.theta) + normal.log_cdf(side) for side in (z, -z))
        return _log_minus_log(_log_rise(below), _log_rise(above) - jnp.exp(below))

    def _score(self, log_t: Array) -> Array:
        log_theta = jnp.log(self.theta)
        log_y = _log_rise(log_theta) - jnp.exp(log_t)
        below = _log_minus_log(normal.log_complement(log_y), log_y)
        above = _log_log1p(_log_expm1(log_theta) + _log_rise(log_t))
        return normal.from_tails(below - log_theta, above - log_theta)

    def _log_hazard(self, m: Array, log_s: Array, log_t: Array) -> Array:
        log_y = _log_rise(jnp.log(self.theta)) - jnp.exp(log_s)
        powers = jnp.arange(1, len(self.axes))
        pole = jnp.log(m) + _log_log1p(log_y - normal.log_complement(log_y) + _log_rise(log_t))
        log_weights = jnp.asarray(_log_eulerian(len(powers)))[m - 1] + powers * log_y
        return jnp.logaddexp(pole, _log_decay(log_weights, jnp.log(powers) + log_t))


def _log_eulerian(size: int) -> np.ndarray:
    """log Aₘⱼ for m and j from 1. Python's integers hold them exactly."""
    rows = [[1] + [0] * (size - 1)]
    for m in range(1, size):
        pairs = enumerate(zip(rows[-1], [0, *rows[-1]], strict=False))
        rows.append([(j + 1) * same + (m - j) * before for j, (same, before) in pairs])
    return np.array([[math.log(a) if a else _ABSENT for a in row] for row in rows])


class ClaytonCopula(Copula):
    """Clayton's copula, under which the inputs are low together, as strengths from one batch are.

    Parameters
    ----------
    theta
        Positive. Kendall's τ is θ / (θ + 2).
    between
        The names or positions of the inputs that it ties; all the random ones by default.

    Examples
    --------
    >>> from jaxrare.structural import Problem
    >>> problem = Problem(lambda x: 9 + x[0] + x[1], 2, copula=ClaytonCopula(2.0))
    >>> round(float(problem.to_physical([-5.0, 0.0])[1]), 2)
    -4.95
    """

    theta: Array

    def __init__(self, theta: ArrayLike, *, between: Between = None) -> None:
        self.theta, self.between = Parameters(self).positive("theta", theta), listed(between)

    def _tie(self, axes: tuple[int, ...], names: nataf.Names) -> Tie:
        return _ClaytonTie(axes, jnp.asarray(self.theta, float))


class GumbelCopula(Copula):
    """Gumbel's copula, under which the inputs are high together, as wind and waves are.

    Parameters
    ----------
    theta
        At least 1, which is independence. Kendall's τ is 1 - 1 / θ.
    between
        The names or positions of the inputs that it ties; all the random ones by default.

    Examples
    --------
    >>> float(GumbelCopula(2.0, between=["wind", "wave"]).theta)
    2.0
    """

    theta: Array

    def __init__(self, theta: ArrayLike, *, between: Between = None) -> None:
        read = Parameters(self)
        value = read.finite("theta", theta)
        self.theta = read.require(value >= 1, "theta", value, "at least 1")
        self.between = listed(between)

    def _tie(self, axes: tuple[int, ...], names: nataf.Names) -> Tie:
        return _GumbelTie(axes, jnp.asarray(self.theta, float))


class FrankCopula(Copula):
    """Frank's copula, under which the inputs depend on each other in the body but not in the tails.

    Parameters
    ----------
    theta
        Not 0, which would be independence. It may be negative for two inputs only.
    between
        The names or positions of the inputs that it ties; all the random ones by default.

    Examples
    --------
    >>> float(FrankCopula(-3.0).theta)
    -3.0
    """

    theta: Array

    def __init__(self, theta: ArrayLike, *, between: Between = None) -> None:
        read = Parameters(self)
        value = read.finite("theta", theta)
        self.theta = read.require(value != 0, "theta", value, "other than 0 (or drop the copula)")
        self.between = listed(between)

    def _tie(self, axes: tuple[int, ...], names: nataf.Names) -> Tie:
        allowed = (self.theta > 0) | (len(axes) == 2)
        rule = "positive for more than two inputs"
        theta = Parameters(self).require(allowed, "theta", self.theta, rule)
        sign = backend(theta).where(theta < 0, -1.0, 1.0)
        return _FrankTie(axes, jnp.asarray(sign * theta, float), jnp.asarray(sign, float))
