"""Walk, measure and rewrite jaxprs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

Function = Callable[..., Any]

DIFFERENTIATED_THROUGH = {"jit", "closed_call", "remat2", "cond", "scan", "while"}
"""The primitives whose derivative is that of the jaxprs that they call."""

CUSTOM_RULES = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "bwd"}
"""The primitives that carry a derivative rule, and the parameter that holds it."""

# JAX's rules in these packages close over no function or number of the user's.
_FIXED_RULES = tuple(
    f"{jax.__path__[0]}/_src/{part}" for part in ("nn", "numpy", "scipy", "lax/other", "random")
)


def equations(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """Every equation of ``jaxpr``, at any depth."""
    for step in jaxpr.eqns:
        yield step
        for inner in core.jaxprs_in_params(step.params):
            yield from equations(inner)


def primitives(jaxpr: core.Jaxpr) -> frozenset[str]:
    """The names of the primitives in ``jaxpr``, at any depth."""
    return frozenset(step.primitive.name for step in equations(jaxpr))


def primitives_inside(step: Any) -> frozenset[str]:
    """The names of the primitives in the jaxprs that ``step`` calls."""
    return frozenset().union(*map(primitives, core.jaxprs_in_params(step.params)))


def opened(closed: core.ClosedJaxpr) -> core.Jaxpr:
    """A jaxpr that takes the constants of ``closed`` as its first arguments, and keeps none."""
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def as_function(step: Any) -> Function:
    """The equation as a function from its operands to the list of its results."""
    inputs, outputs = ([core.Var(x.aval) for x in side] for side in (step.invars, step.outvars))
    alone = step.replace(invars=inputs, outvars=outputs)
    about = core.DebugInfo("jaxrare", step.primitive.name, None, None)
    jaxpr = core.Jaxpr([], inputs, outputs, [alone], step.effects, about)
    return lambda *operands: jax.core.eval_jaxpr(jaxpr, [], *operands)


def apply(step: Any, *values: Any) -> list[Any]:
    """The results of the equation's primitive on these operands, of any shapes that it takes."""
    params = step.primitive.get_bind_params(step.params)
    # Older versions of JAX give a primitive's subfunctions apart from its parameters.
    functions, params = params if isinstance(params, tuple) else ((), params)
    results = step.primitive.bind(*functions, *values, **params)
    return list(results) if step.primitive.multiple_results else [results]


def interpret(
    jaxpr: core.Jaxpr,
    inputs: list[Any],
    constant: Callable[[Any], Any],
    take: Callable[[Any, list[Any]], list[Any]],
) -> list[Any]:
    """Run ``jaxpr``, and what it jits, on values of the caller's own kind.

    ``constant`` makes one from a number, and ``take(step, operands)`` gives an equation's results.
    """
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val) if isinstance(atom, core.Literal) else known[atom]

    for step in jaxpr.eqns:
        operands = [read(atom) for atom in step.invars]
        if step.primitive.name in ("jit", "pjit"):
            inner = step.params["jaxpr"]
            operands = [*map(constant, inner.consts), *operands]
            results = interpret(inner.jaxpr, operands, constant, take)
        else:
            results = take(step, operands)
        known.update(zip(step.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def in_floats(function: Function, operands: Sequence[Any], fixed: int = 0) -> tuple[Function, list]:
    """``function`` from its floats after the first ``fixed`` operands to its floats, and those."""
    places = [i for i, x in enumerate(operands) if i >= fixed and is_float(x)]

    def narrowed(*floats: Any) -> list[Any]:
        given = dict(zip(places, floats, strict=True))
        results = function(*(given.get(i, x) for i, x in enumerate(operands)))
        return list(filter(is_float, results))

    return narrowed, [operands[i] for i in places]


def is_float(value: Any) -> bool:
    """Whether ``value``, an array or its type, can have a derivative."""
    return jnp.issubdtype(value.dtype if hasattr(value, "dtype") else type(value), jnp.inexact)


def has_users_rule(step: Any) -> bool:
    """Whether ``step`` has a derivative rule that its own operations do not determine."""
    if step.primitive.name not in CUSTOM_RULES:
        return False
    source = step.params[CUSTOM_RULES[step.primitive.name]].debug_info.func_src_info or ""
    return not source.rpartition(" at ")[2].startswith(_FIXED_RULES)


def rule_object(step: Any) -> Any:
    """The object that holds the operation and its rules, where JAX 0.12 uses one; else None."""
    return next((x for x in step.params.values() if hasattr(x, "expand")), None)


def traced_rule(step: Any) -> core.ClosedJaxpr:
    """What the rule of ``step`` computes from its operands and then their (co)tangents."""
    operands = [x.aval for x in step.invars]
    fixed, forward = step.params.get("num_consts", 0), step.primitive.name != "custom_vjp_call"

    def derivative(operands: list[Any], changes: list[Any]) -> Any:
        function, floats = in_floats(as_function(step), operands, fixed)
        if forward:
            return jax.jvp(function, floats, changes)[1]
        return jax.vjp(function, *floats)[1](changes)

    changes = operands[fixed:] if forward else [x.aval for x in step.outvars]
    return jax.make_jaxpr(derivative)(operands, list(filter(is_float, changes)))


def map_jaxprs(change: Callable[[Any], Any], value: Any) -> Any:
    """An equation's parameter, with ``change`` applied to each jaxpr in it, open or closed."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return change(value)
    is_tuple = isinstance(value, tuple)
    return map_parts(lambda part: map_jaxprs(change, part), value) if is_tuple else value


def map_parts(change: Callable[[Any], Any], value: Any) -> Any:
    """A tuple, named or not, with each part changed; itself if none changes."""
    parts = [change(part) for part in value]
    if all(new is old for new, old in zip(parts, value, strict=True)):
        return value
    return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)


def map_inner(change: Callable[[Any], Any], step: Any) -> Any:
    """``step`` with ``change`` applied to the jaxprs that it calls; itself if none changes."""
    params = {name: map_jaxprs(change, value) for name, value in step.params.items()}
    same = all(params[name] is value for name, value in step.params.items())
    return step if same else step.replace(params=params)


def map_steps(change: Callable[[Any], Any], jaxpr: Any) -> Any:
    """``jaxpr``, open or closed, with each equation changed; itself if none changes."""
    steps = [change(step) for step in jaxpr.eqns]
    if all(new is old for new, old in zip(steps, jaxpr.eqns, strict=True)):
        return jaxpr
    if isinstance(jaxpr, core.Jaxpr):
        return jaxpr.replace(eqns=steps)
    return core.ClosedJaxpr(jaxpr.jaxpr.replace(eqns=steps), jaxpr.consts)


def calling(function: Function, step: Any) -> Any:
    """An equation to stand for ``step``. ``function`` must trace to one, as a jitted one does."""
    (call,) = jax.make_jaxpr(function)(*(x.aval for x in step.invars)).eqns
    return call.replace(invars=step.invars, outvars=step.outvars)


def largest_array(jaxpr: core.Jaxpr) -> int:
    """The most numbers in one result of an equation."""
    results = (x.aval for step in equations(jaxpr) for x in step.outvars)
    return max((getattr(aval, "size", 1) for aval in results), default=1)


def peak_bytes(jaxpr: core.Jaxpr) -> int:
    """The memory that intermediate results would need if nothing were fused."""
    live = {x for x in jaxpr.outvars if isinstance(x, core.Var)}
    given = {*jaxpr.constvars, *jaxpr.invars}
    held = peak = sum(map(_bytes, live - given))
    for step in reversed(jaxpr.eqns):
        operands = {x for x in step.invars if isinstance(x, core.Var)} - live - given
        held += sum(map(_bytes, operands))
        peak = max(peak, held + max(map(peak_bytes, core.jaxprs_in_params(step.params)), default=0))
        held -= sum(_bytes(x) for x in step.outvars if x in live)
        live |= operands
    return peak


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
