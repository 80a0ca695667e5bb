"""Sum a diagram's failure mass, from the last level back to the root.

Each state's chance of failure is a sum of two non-negative terms, ``up + q * (down - up)``, so it
keeps its relative accuracy. It is held as a mantissa and a binary exponent: no value is too small,
and unlike a logarithm it keeps its derivative at q = 0. The derivative of a link that hardly
matters is a difference of nearly equal chances, so derivatives also carry the rounding errors,
which doubles their digits.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.core import TooLarge, is_traced
from jaxrare.core.engine import watch
from jaxrare.core.numerics import wide
from jaxrare.network.kernels.connectivity import rows
from jaxrare.network.kernels.diagram import FAILS, FIRST_STATE, WORKS
from jaxrare.network.model.wiring import Wiring
from jaxrare.network.planning.frontier import directed, undirected
from jaxrare.network.planning.frontier.diagram import Budget, Level
from jaxrare.network.planning.frontier.ordering import plan_steps

_FAR_BELOW = -(2**28)
# Padding this many states costs about as much as compiling another loop.
_STATES_PER_LOOP = 500_000
# NumPy sums this many in a tenth of the time that compiling takes. A level counts for some too.
_STATES_ON_HOST, _STATES_OF_A_LEVEL = 1_000_000, 500


class Band(NamedTuple):
    """Consecutive levels, last first, padded to one width so that one loop runs them."""

    component: Array  # [levels]
    children: Array  # [levels, 2, width], for down and for up


def plan_bands(wiring: Wiring, max_states: int) -> list[Band]:
    """The whole diagram of ``wiring``. Raises :class:`TooLarge` if it passes ``max_states``."""
    plan = _plan(wiring, max_states)
    if isinstance(plan, str):
        raise TooLarge(plan)
    return plan


@functools.lru_cache(maxsize=4)
def _plan(wiring: Wiring, max_states: int) -> list[Band] | str:
    """The plan, or the reason for refusing: an optimiser's loop should pay for neither twice."""
    if not wiring.is_connected:
        return []
    watch.phase("planning the exact recursion")
    recursion, cost = (directed, directed.COST_PER_STATE) if wiring.directed else (undirected, 1)
    try:
        steps = plan_steps(wiring)
        levels = recursion.build(wiring, steps, Budget(steps, max_states, cost))
    except TooLarge as refusal:
        return str(refusal)
    return _to_bands(levels, wiring.component_count)


def _to_bands(levels: list[Level], perfect: int) -> list[Band]:
    """Group the levels into bands. ``perfect`` is the index of a component that never fails."""
    groups: list[list[Level]] = []
    widest = states = 0
    for level in reversed(levels):
        size = len(level.down)
        padded = max(widest, size) * (len(groups[-1]) + 1) if groups else 0
        if not groups or padded > 1.5 * (states + size) + _STATES_PER_LOOP:
            groups.append([])
            widest = states = 0
        groups[-1].append(level)
        widest, states = max(widest, size), states + size
    bands = []
    for group in groups:
        width = FIRST_STATE + max(len(level.down) for level in group)
        children = np.full((len(group), 2, width), WORKS, np.int32)
        children[..., FAILS] = FAILS
        for row, level in zip(children, group, strict=True):
            row[:, FIRST_STATE : FIRST_STATE + len(level.down)] = level.down, level.up
        components = [perfect if level.component is None else level.component for level in group]
        bands.append(Band(np.array(components, np.int32), children))  # type: ignore[arg-type]
    return bands


class _Values(NamedTuple):
    """Each state's chance of failure: ``(mantissa + error) * 2 ** exponent``."""

    mantissa: Array
    error: Array
    exponent: Array


def evaluate(bands: list[Band], failure: Array) -> tuple[Array, Array]:
    """The unreliability's logarithm, and the unreliability."""
    work = sum(x.children.size // 2 + len(x.children) * _STATES_OF_A_LEVEL for x in bands)
    if not bands or work > _STATES_ON_HOST or is_traced((bands, failure)):
        return _compiled(bands, failure)
    results = _on_host(jax.device_get(bands), np.append(np.asarray(failure, float), 0))
    return jax.device_put(tuple(np.asarray(x, failure.dtype) for x in results))


@np.errstate(all="ignore")
def _on_host(bands: list[Band], failure: np.ndarray) -> tuple[Any, Any]:
    """With no derivative to take, the two terms need no subtraction."""
    factors, powers = np.frexp(np.stack([failure, 1 - failure], axis=1)[..., None])
    mantissa, exponent = 1.0 * (np.arange(FIRST_STATE) == FAILS), np.zeros(FIRST_STATE, np.int32)
    for component, children in (level for band in bands for level in zip(*band, strict=True)):
        terms = mantissa[children] * factors[component]
        scales = np.where(terms == 0, _FAR_BELOW, exponent[children] + powers[component])
        exponent = scales.max(axis=0)
        mantissa, shift = np.frexp(np.ldexp(terms, scales - exponent).sum(axis=0))
        exponent += shift
    mantissa, exponent = mantissa[FIRST_STATE], exponent[FIRST_STATE]
    return np.log(2 * mantissa) + (exponent - 1) * np.log(2), np.ldexp(mantissa, exponent)


@jax.jit
def _compiled(bands: list[Band], failure: Array) -> tuple[Array, Array]:
    failure = jnp.append(failure, 0)
    chances = _normalise(_Values(failure, failure, jnp.zeros(len(failure), jnp.int32)))

    def step(below: _Values, level: Band) -> tuple[_Values, None]:
        down, up = (jax.tree.map(lambda x, i=i: rows(x, level.children[i]), below) for i in (0, 1))
        chance = jax.tree.map(lambda x: x[level.component], chances)
        return _decide(chance, down, up), None

    outcomes = np.arange(FIRST_STATE) == FAILS
    values = _Values(
        jnp.asarray(outcomes, failure.dtype),
        jnp.zeros(FIRST_STATE, failure.dtype),
        jnp.where(outcomes, 0, _FAR_BELOW).astype(jnp.int32),
    )
    for band in bands:
        padding = band.children.shape[2] - len(values.mantissa)
        if padding >= 0:
            values = jax.tree.map(lambda x, n=padding: jnp.pad(x, (0, n)), values)
        else:
            # The band's first level reads from a wider one.
            values, _ = step(values, jax.tree.map(lambda x: x[0], band))
            band = jax.tree.map(lambda x: x[1:], band)
        values, _ = lax.scan(jax.checkpoint(step, prevent_cse=False), values, band)
    root = wide.Wide(values.mantissa[FIRST_STATE], values.exponent[FIRST_STATE])
    return wide.log(root), wide.scaled(root)


def _decide(chance: _Values, down: _Values, up: _Values) -> _Values:
    """``up + chance * (down - up)``."""
    added = down.exponent + chance.exponent
    # A term of 0 must not set the scale of one that is not.
    no_base, no_addition = up.mantissa == 0, (down.mantissa == 0) | (chance.mantissa == 0)
    base_leads = jnp.where(no_base == no_addition, up.exponent > added, no_addition)
    exponent = jnp.where(base_leads, up.exponent, added)
    gap_exponent = jnp.where(
        down.mantissa == 0, jnp.maximum(down.exponent, up.exponent), down.exponent
    )

    def scaled(values: _Values, exponent: Array) -> tuple[Array, Array]:
        factor = wide.power_of_two(values.exponent - exponent, values.mantissa.dtype)
        return values.mantissa * factor, values.error * factor

    base, base_error = scaled(up, exponent)
    (high, high_error), (low, low_error) = scaled(down, gap_exponent), scaled(up, gap_exponent)
    weight, _ = scaled(chance, exponent - gap_exponent)
    total, error = _mix(base, weight, high, low, base_error, high_error - low_error)
    return _normalise(_Values(total, error, exponent))


@jax.custom_jvp
def _mix(
    base: Array, weight: Array, high: Array, low: Array, base_error: Array, gap_error: Array
) -> tuple[Array, Array]:
    """``base + weight * (high - low)`` and its rounding error."""
    gap, lost = _two_sum(high, -low)
    error = base_error + weight * (gap_error + lost)
    # Products of halves are exact, whether or not the compiler fuses them with the sums.
    total, *terms = (a * b for a in _halves(weight) for b in _halves(gap))
    for term in (*terms, base):
        total, lost = _two_sum(total, term)
        error += lost
    return total, error


@_mix.defjvp
def _mix_jvp(primals: Any, tangents: Any) -> Any:
    _, weight, high, low, _, gap_error = primals
    d_base, d_weight, d_high, d_low, _, _ = tangents
    change = d_base + weight * (d_high - d_low) + d_weight * ((high - low) + gap_error)
    return _mix(*primals), (change, jnp.zeros_like(change))


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Knuth's sum with its exact rounding error."""
    total = a + b
    b_part = total - a
    return total, (a - (total - b_part)) + (b - b_part)


def _halves(x: Array) -> tuple[Array, Array]:
    """The lower and upper halves of the digits of ``x``."""
    dropped = jnp.finfo(x.dtype).nmant // 2 + 1
    raw = lax.bitcast_convert_type(x, f"int{jnp.finfo(x.dtype).bits}")
    upper = lax.bitcast_convert_type(raw >> dropped << dropped, x.dtype)
    return x - upper, upper


def _normalise(values: _Values) -> _Values:
    """As ``wide.wide``, but a mantissa of 0 keeps its scale, and so its derivative."""
    mantissa = values.mantissa
    shift = jnp.where(mantissa == 0, 0, wide.binary_exponent(mantissa))
    factor = wide.power_of_two(-shift, mantissa.dtype)
    exponent = jnp.maximum(values.exponent + shift, _FAR_BELOW)
    return _Values(mantissa * factor, values.error * factor, exponent)
