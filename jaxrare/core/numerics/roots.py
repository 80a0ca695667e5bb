"""Elementwise root finding inside a bracket.

Optimistix differentiates its roots through a linear solver that checks for errors with a host
callback, which cannot be exported for an accelerator. These need no callback.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_HALVINGS, _SECANTS = 10, 6


class Bracket(NamedTuple):
    """Two arguments, with the function at most 0 at ``inside`` and positive at ``outside``."""

    inside: Array
    outside: Array


def bisect(fn: Callable[[Array], Array], bracket: Bracket, steps: int) -> Bracket:
    """Halve each bracket ``steps`` times. NaN counts as inside."""

    def halve(_: Array, bracket: Bracket) -> Bracket:
        middle = 0.5 * (bracket.inside + bracket.outside)
        positive = fn(middle) > 0
        return Bracket(
            jnp.where(positive, bracket.inside, middle),
            jnp.where(positive, middle, bracket.outside),
        )

    return lax.fori_loop(0, steps, halve, bracket)


def increasing_root(
    fn: Callable[[Array], Array], low: float, high: float, like: Array, smooth: bool = False
) -> Array:
    """The zeros of an increasing elementwise ``fn``, differentiable in what it closes over.

    If ``fn`` is ``smooth`` over a thousandth of the range, a quarter of the calls will do.
    """

    def solve(fn: Callable[[Array], Array], zero: Array) -> Array:
        bracket = Bracket(zero + low, zero + high)
        if smooth:
            return _halve_then_secant(fn, bracket)
        return bisect(fn, bracket, jnp.finfo(zero.dtype).nmant + 8).inside

    zero = jnp.zeros(jnp.shape(like), float)
    return lax.custom_root(fn, zero, solve, lambda linear, y: y / linear(jnp.ones_like(y)))


def _halve_then_secant(fn: Callable[[Array], Array], bracket: Bracket) -> Array:
    def step(count: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, before, value_before, low, high = state
        value = fn(x)
        low, high = jnp.where(value > 0, low, x), jnp.where(value > 0, x, high)
        secant = x - value * (x - before) / (value - value_before)
        # At the root, rounding leaves the secant with no slope, or sends it out of the bracket.
        secant = jnp.where(jnp.isfinite(secant), jnp.clip(secant, low, high), x)
        return jnp.where(count < _HALVINGS, (low + high) / 2, secant), x, value, low, high

    middle = (bracket.inside + bracket.outside) / 2
    return lax.fori_loop(0, _HALVINGS + _SECANTS, step, (middle, middle, middle, *bracket))[0]
