"""The union of independent events, exactly and by the mean approximation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrare.core.arrays import float_array, nan_unless, require_range


def probability(p: ArrayLike) -> Array:
    """The probability that at least one independent event occurs, 1 - ∏(1 - pᵢ).

    It keeps its relative accuracy for tiny ``p``, and is differentiable on all of [0, 1].

    Parameters
    ----------
    p : array, shape (..., n)
        The probability of each event.

    Returns
    -------
    Array, shape (...)

    References
    ----------
    E. L. Ursini and P. S. Martins, "Approximate evaluation method for the probability of the union
    of independent events", 2017.

    Examples
    --------
    >>> from jaxrare import union
    >>> print(f"{union.probability([1e-20, 2e-20]):.3g}")
    3e-20
    """
    return _probability(probabilities(p))


def log_probability(log_p: ArrayLike) -> Array:
    """The logarithm of :func:`probability`, from logarithms, so that nothing underflows.

    Parameters
    ----------
    log_p : array, shape (..., n)
        The natural logarithm of each event's probability; ``-inf`` is an impossible event.

    Returns
    -------
    Array, shape (...)

    Examples
    --------
    >>> from jaxrare import union
    >>> print(f"{union.log_probability([-1000.0, -1000.0]):.2f}")
    -999.31
    """
    events = _events(log_p, "log_p")
    require_range(events, "log_p", -np.inf, 0, "the logarithm of a probability is at most 0")
    return _log_probability(events)


def mean_approximation(p: ArrayLike) -> Array:
    """1 - (1 - p̄)ⁿ, with p̄ the mean of ``p`` (Ursini and Martins, 2017).

    This is a *lower* bound on :func:`probability`, so it is not conservative for a risk.

    Parameters
    ----------
    p : array, shape (..., n)
        The probability of each event.

    Returns
    -------
    Array, shape (...)

    References
    ----------
    E. L. Ursini and P. S. Martins, "Approximate evaluation method for the probability of the union
    of independent events", 2017.

    Examples
    --------
    >>> from jaxrare import union
    >>> print(f"{union.mean_approximation([0.1, 0.3]):.2f}")
    0.36
    """
    return _mean_approximation(probabilities(p))


def probabilities(p: ArrayLike) -> Array | np.ndarray:
    """The argument ``p``, checked."""
    events = _events(p, "p")
    require_range(events, "p", 0, 1, "a probability must lie in [0, 1]")
    return events


def in_range(p: Array) -> Array:
    """Whether each union holds only probabilities."""
    return jnp.all((p >= 0) & (p <= 1), axis=-1)


@jax.custom_jvp
def ratio(top: Array, bottom: Array) -> Array:
    """``top / bottom``, with a derivative that does not square ``bottom``, which may be tiny."""
    return top / bottom


@ratio.defjvp
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = ratio(*primals)
    return value, (tangents[0] - value * tangents[1]) / primals[1]


def _events(values: ArrayLike, name: str) -> Array | np.ndarray:
    events = float_array(values, name)
    if events.ndim == 0:
        raise ValueError(
            f"{name} must have shape (..., events), but it is the scalar {events}. "
            f"For n equal events pass jnp.full(n, {name})."
        )
    return events


@jax.jit
def _probability(p: Array) -> Array:
    return nan_unless(in_range(p), exact_union(p))


@jax.jit
def _log_probability(log_p: Array) -> Array:
    return nan_unless(jnp.all(log_p <= 0, axis=-1), _log_union(log_p))


@jax.jit
def _mean_approximation(p: Array) -> Array:
    mean = jnp.sum(p, axis=-1, keepdims=True) / max(p.shape[-1], 1)
    return nan_unless(in_range(p), exact_union(jnp.broadcast_to(mean, p.shape)))


def _none_of_the_others(p: Array, q: Array) -> Array:
    """∏ qⱼ over j ≠ i, for each i, where q = 1 - p.

    Small p go through logarithms, which keep their digits. Large p go through a plain product,
    whose gradient is right at q = 0.
    """
    small = p < 0.5
    log_q = jnp.log1p(-jnp.where(small, p, 0))
    factors = jnp.where(small, 1, q)
    others = jax.grad(lambda factors: jnp.prod(factors, axis=-1).sum())(factors)
    return others * jnp.exp(log_q.sum(axis=-1, keepdims=True) - log_q)


@jax.custom_jvp
def exact_union(p: Array) -> Array:
    """:func:`probability` without the checks."""
    return jnp.abs(jnp.expm1(jnp.sum(jnp.log1p(-p), axis=-1)))


@exact_union.defjvp
def _exact_union_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (p,), (dp,) = primals, tangents
    return exact_union(p), jnp.sum(_none_of_the_others(p, 1 - p) * dp, axis=-1)


@jax.custom_jvp
def _log_union(log_p: Array) -> Array:
    p = jnp.exp(log_p)
    log_none = jnp.sum(jnp.where(p < 0.5, jnp.log1p(-p), jnp.log(-jnp.expm1(log_p))), axis=-1)
    log_some = jnp.where(
        log_none < -math.log(2), jnp.log1p(-jnp.exp(log_none)), jnp.log(-jnp.expm1(log_none))
    )
    # Below the rounding error the events are as good as disjoint, and p may have underflowed.
    disjoint = -log_none < jnp.finfo(p.dtype).eps
    return jnp.where(disjoint, jax.nn.logsumexp(log_p, axis=-1), log_some)


@_log_union.defjvp
def _log_union_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (log_p,), (d_log_p,) = primals, tangents
    value = _log_union(log_p)
    share = jnp.exp(log_p - jnp.where(jnp.isneginf(value), 0, value)[..., None])
    slope = share * _none_of_the_others(jnp.exp(log_p), -jnp.expm1(log_p))
    return value, jnp.sum(slope * jnp.where(jnp.isneginf(log_p), 0, d_log_p), axis=-1)
