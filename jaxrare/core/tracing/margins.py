"""How far a state is from failing, read from the comparisons in ``failed``.

Each branch of an "or" keeps a margin of its own, and the margins under an "and" add up. What cannot
be read, such as a table of failed states, has a margin of 1 until it holds.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core.tracing import jaxprs
from jaxrare.core.tracing.closure import TracedFunction

NEVER = 1e30
"""The margin of a branch that no state makes true."""

# The reading of a value that does not depend on the state.
_FIXED = object()
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_REARRANGEMENTS = (
    "reshape",
    "squeeze",
    "slice",
    "transpose",
    "broadcast_in_dim",
    "concatenate",
    "gather",
    "dynamic_slice",
    "rev",
    "stack",
)
# An "and" of "or"s is multiplied out while it has no more branches than this.
_MOST_PRODUCTS = 8


class _Distances(NamedTuple):
    """How far each Boolean is from true and from false: the least along a last axis of branches."""

    to_true: Array
    to_false: Array

    def __invert__(self) -> "_Distances":
        return _Distances(self.to_false, self.to_true)


class _Extreme(NamedTuple):
    """A maximum or minimum, with the numbers that it is taken of along a last axis."""

    parts: Array
    is_maximum: bool


def margins(failed: TracedFunction, state: Array) -> Array:
    """One float32 for each branch of ``failed``, which is 0 where that branch holds."""
    inputs = [*map(_fixed, failed.constants), (state, None)]
    ((value, reading),) = jaxprs.interpret(failed.program.jaxpr, inputs, _fixed, _take)
    return _distances(value, reading).to_true.reshape(-1)


def _fixed(value: Any) -> tuple[Any, Any]:
    return value, _FIXED


def _take(step: Any, operands: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Each result's value, with what could be read of it."""
    values = jaxprs.apply(step, *(value for value, _ in operands))
    if all(reading is _FIXED for _, reading in operands):
        return [*map(_fixed, values)]
    if len(values) == 1 and jnp.size(values[0]):
        return [(values[0], _reading(step, operands, values[0]))]
    return [(value, None) for value in values]


def _reading(step: Any, operands: list[tuple[Any, Any]], value: Array) -> Any:
    name = step.primitive.name
    if name in ("reduce_max", "reduce_min") and value.dtype != bool:
        return _Extreme(_gathered(operands[0][0][..., None], step), name == "reduce_max")
    if value.dtype != bool:
        return None
    if name in _COMPARISONS:
        return _compared(name, operands[0], operands[1], value)
    parts = [_distances(*x) for x in operands if jnp.result_type(x[0]) == np.dtype(bool)]
    match name:
        case "not":
            return ~parts[0]
        case "or":
            return _either(parts[0], parts[1], value.shape)
        case "and":
            return ~_either(~parts[0], ~parts[1], value.shape)
        case "reduce_or":
            return _any(parts[0], step)
        case "reduce_and":
            return ~_any(~parts[0], step)
        case "convert_element_type" | "copy" if parts:
            return parts[0]
    if name in _REARRANGEMENTS and all(reading is _FIXED for _, reading in operands[len(parts) :]):
        indices = [value for value, _ in operands[len(parts) :]]
        return _Distances(*(_rearranged(step, side, indices) for side in zip(*parts, strict=True)))
    return None


def _distances(value: Any, reading: Any) -> _Distances:
    if isinstance(reading, _Distances):
        return reading
    holds = jnp.asarray(value, np.float32)[..., None]
    far = np.float32(NEVER if reading is _FIXED else 1)
    return _Distances(far * (1 - holds), far * holds)


def _compared(name: str, left: Any, right: Any, value: Array) -> _Distances:
    """A maximum passes a limit when any of its parts does, so each of those is a branch."""
    if name in ("lt", "le"):
        return ~_compared({"lt": "ge", "le": "gt"}[name], left, right, ~value)
    if name == "ne":
        return ~_compared("eq", left, right, ~value)
    is_float = jnp.issubdtype(jnp.result_type(left[0]), jnp.floating)
    unit = np.float32(1e-6 if is_float else 1)
    first, second = (jnp.asarray(x[0], np.float32)[..., None] for x in (left, right))
    holds = value[..., None]
    if name == "eq":
        gap = jnp.maximum(jnp.abs(first - second), unit)
        return _Distances(jnp.where(holds, 0, gap), holds.astype(np.float32))
    rising = falling = first
    if isinstance(extreme := left[1], _Extreme):
        parts = extreme.parts.astype(np.float32)
        rising, falling = (parts, first) if extreme.is_maximum else (first, parts)
    strict = name == "gt"
    to_true = jnp.maximum(second - rising + unit * strict, 0)
    return _Distances(to_true, jnp.maximum(falling - second + unit * (not strict), 0))


def _either(first: _Distances, second: _Distances, shape: tuple[int, ...]) -> _Distances:
    a, b, c, d = (jnp.broadcast_to(x, (*shape, x.shape[-1])) for x in (*first, *second))
    if b.shape[-1] * d.shape[-1] > _MOST_PRODUCTS:
        b, d = (x.min(axis=-1, keepdims=True) for x in (b, d))
    both = (b[..., :, None] + d[..., None, :]).reshape(*shape, -1)
    return _Distances(jnp.concatenate([a, c], axis=-1), both)


def _any(parts: _Distances, step: Any) -> _Distances:
    to_false = parts.to_false.min(axis=-1).sum(axis=tuple(step.params["axes"]))
    return _Distances(_gathered(parts.to_true, step), to_false[..., None])


def _gathered(array: Array, step: Any) -> Array:
    """The axes that ``step`` reduces, joined with the last one."""
    axes = tuple(step.params["axes"])
    moved = jnp.moveaxis(array, axes, tuple(range(-len(axes), 0)))
    return moved.reshape(*moved.shape[: array.ndim - 1 - len(axes)], -1)


def _rearranged(step: Any, sides: tuple[Array, ...], indices: list[Any]) -> Array:
    """Move distances as ``step`` moves Booleans. A repeated branch pads the shorter lists."""
    width = max(side.shape[-1] for side in sides)
    padded = [side[..., np.arange(width) % side.shape[-1]] for side in sides]
    move = functools.partial(jaxprs.apply, step)
    return jax.vmap(lambda *parts: move(*parts, *indices)[0], -1, -1)(*padded)
