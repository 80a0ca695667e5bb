"""Inclusion-exclusion for independent events, cut off after some terms.

Term k is the elementary symmetric polynomial eₖ(p). The terms alternate and can be huge, so they
are never added up. Splitting the union by the last event that occurs gives the remainder instead:

    P - (e₁ - e₂ + ... ± eₘ) = (-1)ᵐ Σᵢ P(i is the last event) eₘ(p₁, ..., pᵢ₋₁),

a sum of non-negative numbers.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrare.core import is_traced
from jaxrare.core.arrays import float_array, nan_unless, real_array, require_range
from jaxrare.union.independent import exact_union, in_range, probabilities, ratio


def truncated(p: ArrayLike, terms: ArrayLike) -> Array:
    """The first ``terms`` terms of inclusion-exclusion for independent events.

    An odd number of terms gives an upper bound on the union, an even number a lower bound.
    Either may lie outside [0, 1]. The cost is O(n × terms).

    Parameters
    ----------
    p : array, shape (..., n)
        The probability of each event.
    terms : int or array of int
        How many terms to keep; broadcasts against the batch. From n on, the sum is exact.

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
    >>> print(f"{union.truncated([0.1, 0.3, 0.5], 2):.2f}")
    0.67
    """
    return _truncated(*_series_arguments(p, terms))


def truncation_error(p: ArrayLike, terms: ArrayLike) -> Array:
    """The relative error of :func:`truncated`, ``|truncated - exact| / exact``, as a fraction.

    Nothing is subtracted, so errors far below the rounding error are still right. An impossible
    union has error 0.

    Parameters
    ----------
    p : array, shape (..., n)
        The probability of each event.
    terms : int or array of int
        How many terms are kept; broadcasts against the batch.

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
    >>> print(f"{union.truncation_error([0.01] * 100, 3):.4f}")
    0.0516
    """
    return _truncation_error(*_series_arguments(p, terms))


def terms_needed(p: ArrayLike, rel_error: ArrayLike) -> Array:
    """The fewest terms, at least one, whose :func:`truncation_error` is at most ``rel_error``.

    Parameters
    ----------
    p : array, shape (..., n)
        The probability of each event.
    rel_error : float or array
        The tolerance, as a fraction; broadcasts against the batch.

    Returns
    -------
    Array of int, shape (...)
        0 for an empty union. An integer cannot be NaN, so bad traced input gives -1.

    References
    ----------
    E. L. Ursini and P. S. Martins, "Approximate evaluation method for the probability of the union
    of independent events", 2017.

    Examples
    --------
    >>> from jaxrare import union
    >>> print(union.terms_needed([0.01] * 100, 1e-3))
    6
    """
    events, tolerance = probabilities(p), float_array(rel_error, "rel_error")
    require_range(tolerance, "rel_error", 0, np.inf, "a tolerance must be 0 or more")
    _require_broadcast(events, tolerance, "rel_error")
    return _terms_needed(events, tolerance)


def _require_broadcast(p: Array | np.ndarray, other: Array | np.ndarray, name: str) -> None:
    try:
        np.broadcast_shapes(p.shape[:-1], other.shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {other.shape}, which does not broadcast against the batch shape "
            f"{p.shape[:-1]} of p. The last axis of p holds the events."
        ) from None


def _series_arguments(p: ArrayLike, terms: ArrayLike) -> tuple[ArrayLike, ArrayLike, int]:
    """The checked arguments, and a static cap on the terms."""
    events, counts = probabilities(p), real_array(terms, "terms")
    if not jnp.issubdtype(counts.dtype, jnp.integer):
        raise TypeError(f"terms must be an integer, but it is {terms}.")
    require_range(counts, "terms", 0, np.inf, "the number of terms must be 0 or more")
    _require_broadcast(events, counts, "terms")
    size = events.shape[-1]
    if is_traced(counts):
        return events, counts, size
    counts = np.minimum(np.asarray(counts, np.int64), size)
    # Powers of two, so that a sweep over the terms compiles only a few times.
    return events, counts, min(size, 1 << int(counts[counts < size].max(initial=0)).bit_length())


@partial(jax.jit, static_argnums=2)
def _truncated(p: Array, terms: Array, cap: int) -> Array:
    remainder = _remainder(p, terms, jnp.ones(p.shape[:-1], p.dtype), cap)
    value = exact_union(p) + jnp.where(terms % 2 == 1, remainder, -remainder)
    return nan_unless(in_range(p) & (terms >= 0), jnp.where(terms == 0, 0, value))


@partial(jax.jit, static_argnums=2)
def _truncation_error(p: Array, terms: Array, cap: int) -> Array:
    exact = exact_union(p)
    exact = jnp.where(exact > 0, exact, 1)
    # The remainder can underflow while the ratio does not, so it comes already scaled.
    unit = lax.stop_gradient(exact)
    error = _remainder(p, terms, unit, cap) * ratio(unit, exact)
    return nan_unless(in_range(p) & (terms >= 0), error)


@jax.jit
def _terms_needed(p: Array, rel_error: Array) -> Array:
    p, rel_error = lax.stop_gradient((p, rel_error))
    valid = in_range(p) & (rel_error >= 0)
    if p.shape[-1] == 0:
        return jnp.where(valid, 0, -1)
    log_p, log_last = jnp.log(p), _log_last(p)
    log_limit = jnp.log(rel_error) + jnp.log(exact_union(p))

    def add_term(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_e, terms, short = state
        log_e = _next_log_polynomials(log_p, log_e)
        return log_e, terms + short, short & (jax.nn.logsumexp(log_last + log_e, -1) > log_limit)

    start = jnp.zeros_like(p), jnp.zeros(valid.shape, int), valid
    _, terms, _ = lax.while_loop(lambda state: state[2].any(), add_term, start)
    return jnp.where(valid, terms, -1)


def _shifted(values: Array, fill: float) -> Array:
    """Entry i of the result is entry i - 1 of ``values``."""
    return jnp.concatenate([jnp.full_like(values[..., :1], fill), values[..., :-1]], axis=-1)


def _log_last(p: Array) -> Array:
    """The log probability that event i occurs and no later one does."""
    log_none = jnp.cumsum(_shifted(jnp.log1p(-p[..., ::-1]), 0), axis=-1)
    return jnp.log(p) + log_none[..., ::-1]


def _next_log_polynomials(log_p: Array, log_e: Array) -> Array:
    """From log eₖ of the events before each i, log eₖ₊₁ of the same."""
    return lax.cumlogsumexp(_shifted(log_p + log_e, -jnp.inf), axis=log_p.ndim - 1)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _remainder(p: Array, terms: Array, unit: Array, cap: int) -> Array:
    """The size of the remainder over ``unit``. In logarithms: the terms on the way may overflow."""
    shape = jnp.broadcast_shapes(p.shape[:-1], terms.shape)
    if p.shape[-1] == 0:
        return jnp.zeros(shape, p.dtype)
    log_p, log_last = jnp.log(p), _log_last(p)

    def add_term(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_e, found = state
        found = jnp.where(terms == k, jax.nn.logsumexp(log_last + log_e, axis=-1), found)
        return _next_log_polynomials(log_p, log_e), found

    steps = jnp.max(jnp.where(terms < cap, terms + 1, 0), initial=0)
    start = jnp.zeros_like(p), jnp.full(shape, -jnp.inf, p.dtype)
    return jnp.exp(lax.fori_loop(0, steps, add_term, start)[1] - jnp.log(unit))


@_remainder.defjvp
def _remainder_jvp(
    cap: int, primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """Differentiates the same recurrence without logarithms, which is smooth at p = 0 and 1."""
    p, terms, unit = primals
    value = _remainder(p, terms, unit, cap)

    def polynomial(p: Array) -> Array:
        last = p / unit[..., None] * jnp.cumprod(_shifted(1 - p[..., ::-1], 1), axis=-1)[..., ::-1]

        def add_term(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            e, found = state
            found = jnp.where(terms == k, jnp.sum(last * e, axis=-1), found)
            e = jnp.where(k < jnp.max(terms, initial=0), e, 0)
            return (jnp.cumsum(_shifted(p * e, 0), axis=-1), found), None

        return lax.scan(add_term, (jnp.ones_like(p), jnp.zeros_like(value)), jnp.arange(cap))[0][1]

    return value, jax.jvp(polynomial, (p,), (tangents[0],))[1]
