"""Run a scalar function of a point with its branches laid open.

A *part* is what the function would give if a minimum or a maximum took one of its operands,
whatever the others. A *switch* is one comparison of floats that depend on the point, or the choice
in one ``abs``, ``minimum`` or ``maximum``. It is on where its margin is positive, and can be held
on or off. Loops, and functions with their own derivative rule, are not opened.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core.tracing import jaxprs
from jaxrare.core.tracing.closure import TracedFunction
from jaxrare.core.tracing.lapack import without_deadlock

# A chain of sums and maxima would otherwise double its parts at each link.
_MOST_PARTS = 4096
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "exp", "log", "log1p", "expm1", "sqrt", "tanh"),
    *("pow", "integer_pow", "square", "convert_element_type", "copy"),
}


class Switches:
    """Holds the switch of this number, if there is one, and collects the margins of all."""

    def __init__(self, held: Any, is_on: Any) -> None:
        self._held, self._is_on = held, is_on
        self._margins = [jnp.zeros(0)]

    @property
    def margins(self) -> Array:
        """Those of the switches met so far, by number."""
        return jnp.concatenate(self._margins)

    def state(self, margin: Array, natural: Array) -> Array:
        """Whether each of some more switches is on."""
        numbers = sum(map(len, self._margins)) + np.arange(margin.size).reshape(margin.shape)
        self._margins.append(margin.ravel().astype(float))
        return jnp.where(numbers == self._held, self._is_on, natural)


class _Value(NamedTuple):
    array: Any
    varies: bool = False
    parts: Array | None = None  # of a scalar


def parts_of(function: TracedFunction, switches: Switches, point: Array, *fixed: Any) -> Array:
    """The parts of ``function(point, *fixed)``, and last its value. ``fixed`` are arrays."""
    inputs = [*map(_Value, function.constants), _Value(point, True), *map(_Value, fixed)]
    take = functools.partial(_take, switches)
    (result,) = jaxprs.interpret(without_deadlock(function.program.jaxpr), inputs, _Value, take)
    return _with_itself(result)


def _with_itself(value: _Value) -> Array:
    own = jnp.ravel(value.array)
    return own if value.parts is None else jnp.concatenate([value.parts, own])


def _take(switches: Switches, step: Any, operands: list[_Value]) -> list[_Value]:
    arrays, varies = [x.array for x in operands], any(x.varies for x in operands)
    results = jaxprs.apply(step, *arrays)
    if not (varies and jnp.issubdtype(step.invars[0].aval.dtype, jnp.floating)):
        return [_Value(result, varies) for result in results]
    name = step.primitive.name
    if name in _COMPARISONS:
        margin = _COMPARISONS[name] * jnp.subtract(*arrays)
        results = [switches.state(margin, results[0])]
    elif name in ("min", "max", "abs"):
        first, second = (arrays[0], -arrays[0]) if name == "abs" else arrays
        margin = jnp.subtract(first, second) * (-1 if name == "min" else 1)
        results = [jnp.where(switches.state(margin, margin > 0), first, second)]
    is_scalar = len(results) == 1 and jnp.shape(results[0]) == () and jaxprs.is_float(results[0])
    return [_Value(x, True, _parts(step, operands) if is_scalar else None) for x in results]


def _parts(step: Any, operands: list[_Value]) -> Array | None:
    name = step.primitive.name
    if name in ("min", "max", "reduce_min", "reduce_max"):
        return jnp.concatenate([_with_itself(x) for x in operands if x.varies])
    if name not in _ELEMENTWISE:
        return None
    # Each operand's parts in turn, beside the others as they are.
    found = [
        jaxprs.apply(step, *(x.parts if x is one else x.array for x in operands))[0]
        for one in operands
        if one.parts is not None and len(one.parts) <= _MOST_PARTS
    ]
    return jnp.concatenate(found) if found else None
