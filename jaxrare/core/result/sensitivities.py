"""Gradients with their standard errors."""

import contextvars
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core.arrays import as_parameters
from jaxrare.core.numerics.logspace import rounding_error
from jaxrare.core.result.estimate import Estimate
from jaxrare.core.result.record import GROUPS
from jaxrare.core.tracing.compilation import quick_jit
from jaxrare.core.tracing.isolation import standard_promotion, typed_like
from jaxrare.core.tracing.tracers import is_traced

MIN_GROUPS = 8
# What normal terms give, on average, for the sum of fourth powers over the squared sum of squares.
_NORMAL_NOISE = 3 / (GROUPS + 2)
_TOO_FEW_BATCHES = (
    f"The gradient's error needs at least {MIN_GROUPS} batches: lower batch_size, or use more "
    "samples."
)
_NAN_GRADIENT = (
    "The gradient is NaN: make sure that the model's functions have derivatives at all likely "
    "inputs, also in the branch of a jnp.where that is not taken."
)

_inside_sensitivity = contextvars.ContextVar("inside_sensitivity", default=False)


def errors_wanted() -> bool:
    """Whether the derivative being taken is for :func:`sensitivity`, and so needs its errors."""
    return _inside_sensitivity.get()


class Sensitivity(eqx.Module):
    """The result of :func:`sensitivity`. All but ``estimate`` are shaped like the parameters.

    Attributes
    ----------
    gradient
        The derivative of the estimate's value.
    std_error
        The standard error of ``gradient``: 0 for an exact method, NaN for an approximation.
    elasticity
        The relative change of the value for a relative change of the parameter.
    log_gradient, log_std_error
        ``gradient`` and ``std_error`` over the value, which survive where those underflow. The
        first is the derivative of the log value.
    estimate
        The estimate itself. If it is not ``reliable``, neither is the gradient.

    Examples
    --------
    >>> result = sensitivity(lambda q, key: Estimate.exact(jnp.log(q), "Linear"), 0.5)
    >>> float(result.gradient), float(result.std_error)
    (1.0, 0.0)
    """

    gradient: Any
    std_error: Any
    elasticity: Any
    log_gradient: Any
    log_std_error: Any
    estimate: Estimate


def sensitivity(
    fn: Callable[[Any, Any], Estimate], params: Any, *, key: Array | None = None
) -> Sensitivity:
    """The gradient of an estimate, with standard errors and elasticities, from one run.

    The errors are a jackknife over 32 independent groups of the run's batches.

    Parameters
    ----------
    fn
        ``fn(params, key)`` returns one :class:`Estimate`.
    params
        Any pytree of numbers.
    key
        Passed to ``fn``.

    Returns
    -------
    Sensitivity
        The gradient, its errors and the elasticities, each shaped like ``params``.

    Examples
    --------
    >>> result = sensitivity(lambda q, key: Estimate.exact(3 * jnp.log(q), "Cube"), 0.5)
    >>> float(result.elasticity)
    3.0
    """
    params = as_parameters(jax.tree.map(_as_float, params))

    def outputs(params: Any) -> tuple[tuple[Array, Array | None, Array], Estimate]:
        estimate = fn(params, key)
        if not isinstance(estimate, Estimate) or estimate.log_value.shape != ():
            raise TypeError(
                f"fn must return one Estimate, got {estimate!r}: return the question's result "
                "itself, and use jax.vmap around sensitivity for several."
            )
        return (estimate.log_value, estimate._value, jnp.asarray(estimate._deviations)), estimate

    token = _inside_sensitivity.set(True)
    try:
        primals, pull_back, estimate = jax.vjp(outputs, params, has_aux=True)
    finally:
        _inside_sensitivity.reset(token)
    with standard_promotion():
        rows = _pull_back_rows(pull_back, primals, estimate._kind == "sampled")
        answer = estimate._value, estimate.log_value, estimate.rel_error
        *numbers, is_nan = _assemble(params, answer, rows)
    if estimate._kind == "sampled":
        too_few = estimate.details.get("batches", GROUPS) < MIN_GROUPS
        estimate = estimate.doubt(too_few, _TOO_FEW_BATCHES).doubt(is_nan, _NAN_GRADIENT)
        if not is_traced((too_few, is_nan)) and (too_few or is_nan):
            estimate.warn()
    gradient, std_error, elasticity, log_gradient, log_std_error = numbers
    return Sensitivity(gradient, std_error, elasticity, log_gradient, log_std_error, estimate)


def _as_float(x: Any) -> Any:
    x = x if isinstance(x, Array) else np.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(jnp.result_type(float))


def _pull_back_rows(pull_back: Any, primals: Any, sampled: bool) -> Any:
    """Gradients along a first axis: the log value's, the value's if it is held, the deviations'.

    They are taken together, so that each operation of the backward pass compiles once.
    """
    log_value, value, deviations = primals
    leading = 1 if value is None else 2
    basis = np.eye(leading + GROUPS)[: leading + GROUPS * sampled]
    cotangents: Any = (
        typed_like(log_value, basis[:, 0]),
        None if value is None else typed_like(value, basis[:, 1]),
        typed_like(deviations, basis[:, leading:]),
    )
    if value is None or not sampled:
        return jax.vmap(pull_back)(cotangents)[0]
    # A held value may have a costly exact part, which the deviations' rows need not repeat.
    logs, values, spreads = cotangents
    (first,) = jax.vmap(pull_back, [(0, 0, None)])((logs[:2], values[:2], spreads[0]))
    (rest,) = jax.vmap(pull_back, [(None, None, 0)])((logs[-1], values[-1], spreads[2:]))
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), first, rest)


@quick_jit
def _assemble(params: Any, answer: tuple[Any, ...], rows: Any) -> tuple[Any, ...]:
    held, log_value, rel_error = answer
    value = jnp.exp(log_value) if held is None else held

    def log_error(rows: Array) -> Array:
        if len(rows) < GROUPS:
            return jnp.zeros_like(rows[0]) + rel_error.astype(rows.dtype)
        error = jnp.maximum(_spread(rows[-GROUPS:]), rounding_error(log_value) * jnp.abs(rows[0]))
        return jnp.where(jnp.isinf(rel_error), jnp.inf, error).astype(rows.dtype)

    log_gradient = jax.tree.map(lambda rows: rows[0], rows)
    gradient = jax.tree.map(lambda rows: value * rows[0] if held is None else rows[1], rows)
    errors = jax.tree.map(log_error, rows)
    std_error = jax.tree.map(lambda x: jnp.where(jnp.isinf(x), x, value * x), errors)
    elasticity = jax.tree.map(jnp.multiply, params, log_gradient)
    is_nan = jnp.array([jnp.isnan(x).any() for x in jax.tree.leaves(log_gradient)], bool).any()
    return gradient, std_error, elasticity, log_gradient, errors, is_nan & jnp.isfinite(log_value)


def _spread(terms: Array) -> Array:
    """The Euclidean norm over the first axis, widened where a few of the terms make most of it.

    A variance that rests on few draws is more often too low than too high, as for a value.
    """
    largest = jnp.abs(terms).max(axis=0)
    squares = (terms / jnp.where(largest > 0, largest, 1)) ** 2
    total = squares.sum(axis=0)
    excess = (squares**2).sum(axis=0) / jnp.maximum(total, 1) ** 2 - _NORMAL_NOISE
    return largest * jnp.sqrt(total * (1 + 3 * jnp.maximum(excess, 0)))
