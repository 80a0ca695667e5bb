"""Modes read from the branches of g, which no search by its values alone is sure to find.

Each member of a minimum is searched by itself, so that the units of the others cannot hide it; and
again with each switch that changes it held on, and held off, as a second constraint. That finds a
rare load, or a corner, in any direction.

In many dimensions a failure point lies far from its mode's centre, so curvature across the other
inputs moves the mode. There g is averaged over a shell round the centre, whose radius is one more
variable of the search.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core.tracing.compilation import lean_jit
from jaxrare.structural.kernels.mixture import least_variance
from jaxrare.structural.model.arrays import in_chunks, inner, length, repeat
from jaxrare.structural.model.surface import Surface
from jaxrare.structural.planning.proposal.clusters import FEW_INPUTS
from jaxrare.structural.planning.proposal.explorer import Explorer
from jaxrare.structural.planning.proposal.modes import Modes, log_tail
from jaxrare.structural.planning.search import MAX_RADIUS

_MOST_CANDIDATES, _MOST_SWITCHES = 64, 128
_PLAIN_PROBES, _SWITCH_PROBES, _TRIALS = 32, 4, 32
_MAX_STEPS, _SETTLED = 24, 0.15
_DEPTH = 0.15
"""Aim this far inside each constraint, where the failures are."""


class _Branches(NamedTuple):
    """For each lane, a part of g, and a switch or -1, which is held on (1) or off (-1)."""

    part: Any
    switch: Any
    side: Any


class _Reading(NamedTuple):
    parts: Any
    value: Any
    gradient: Any
    margin: Any  # positive where the switch is as it is held
    margin_gradient: Any


class _Search(NamedTuple):
    point: Any  # the centre, and last the normal score of the shell's radius
    running: Any
    settled: Any
    steps: Any
    calls: Any


def with_branches(explorer: Explorer, modes: Modes, slots: int) -> tuple[Modes, Any]:
    """``modes`` with those of the branches of g, and the calls to g."""
    xp, surface, number = explorer.xp, explorer.surface, explorer.number
    parts, switches = (0, 0) if surface.is_black_box else _counts(surface)
    if parts <= 1 and not switches:
        return modes, number(0)
    branches, wanted, probed = _candidates(explorer.fold(0), switches)
    found = _search(explorer.fold(1), branches, wanted)
    centres = xp.where(found.settled, found.point[:-1], 0)
    scales = xp.where(found.settled, _radius(xp, found.point), 1)

    # A part can fail where g does not, as in a parallel system.
    noise = explorer.fold(2).normals(_TRIALS)[:, None]
    trials = (centres[..., None] + scales[:, None] * noise).reshape(len(centres), -1)
    tried = xp.repeat(found.settled, _TRIALS)
    hits = (tried & (explorer.values(trials, tried) <= 0)).reshape(-1, _TRIALS).mean(axis=1)
    log_masses = xp.where(hits > 0, log_tail(length(found.point)) + xp.log(hits), -np.inf)
    heaviest = xp.where(modes.count > 0, modes.masses.max(), 1)
    masses = heaviest * xp.exp(log_masses - xp.maximum(log_masses.max(), -1e30))
    new = Modes(number(centres), number(scales), number(masses))
    return modes.joined(new, slots)[0], number(probed + found.calls + tried.sum())


def _counts(surface: Surface) -> tuple[int, int]:
    point = np.zeros(surface.dimension, jnp.result_type(float))
    parts, margins = _opened.trace(surface, point, np.int32(0), np.False_).out_info
    return parts.size, margins.size


def _candidates(explorer: Explorer, switches: int) -> tuple[_Branches, Any, int]:
    """The branches that seem nearest to failing, whether each is worth a search, and the calls."""
    xp, noise = explorer.xp, explorer.normals(_PLAIN_PROBES)
    some = np.linspace(0, switches - 1, min(switches, _MOST_SWITCHES)).round()
    held, side, probe = (x.ravel() for x in np.meshgrid(some, [1, -1], range(_SWITCH_PROBES)))
    u = xp.concatenate([noise, 2 * noise[:, probe]], axis=1)
    rows = [np.pad(x, (_PLAIN_PROBES, 0), constant_values=-1) for x in (0 * held, held, side)]
    parts = _read(explorer, u, _Branches(*rows), True).parts
    parts = xp.where(xp.isfinite(parts), parts, 0)
    plain, spread = parts[:, :_PLAIN_PROBES], parts[:, :_PLAIN_PROBES].std(axis=1)[:, None]
    both = parts[:, _PLAIN_PROBES:].reshape(len(parts), 2, len(some), _SWITCH_PROBES)
    effect = abs(both[:, 0] - both[:, 1]).max(axis=2)
    index = plain.mean(axis=1)[:, None] / xp.maximum(spread, 1e-30)
    lowered = index - effect / xp.maximum(spread, 1e-30)
    alone, switched = xp.where(spread > 0, index, np.inf), xp.where(effect > 0, lowered, np.inf)

    def best(scores: Any, count: int) -> tuple[Any, Any]:
        order = xp.argsort(scores.ravel(), stable=True)[:count]
        return order, scores.ravel()[order] < np.inf

    part, wanted = best(alone, _MOST_CANDIDATES)
    pairs, also = best(switched, _MOST_CANDIDATES // 2)
    others, switch = xp.divmod(pairs, max(len(some), 1))
    switch, one = xp.asarray(some)[switch], xp.ones(len(pairs))
    branches = _Branches(
        xp.concatenate([part, others, others]),
        xp.concatenate([-xp.ones(len(part)), switch, switch]),
        xp.concatenate([xp.ones(len(part)), one, -one]),
    )
    return branches, xp.concatenate([wanted, also, also]), u.shape[1]


def _search(explorer: Explorer, branches: _Branches, wanted: Any) -> _Search:
    """In each lane, damped steps to the nearest point that meets both linearised constraints."""
    xp, number, dimension = explorer.xp, explorer.number, explorer.surface.dimension
    shell = explorer.fold(0).normals(2)
    shell = xp.concatenate([shell, -shell], axis=1) * dimension**0.5 / xp.tile(length(shell), 2)
    shell = (shell if dimension > FEW_INPUTS else 0 * shell[:, :1])[..., None]
    copies = shell.shape[1]

    def averaged(value: Any, gradient: Any) -> tuple[Any, Any]:
        gradient = xp.where(xp.isfinite(gradient), gradient, 0).reshape(dimension, copies, -1)
        outward = inner(gradient, shell)[None] / (2 * dimension) ** 0.5
        return value.reshape(copies, -1).mean(axis=0), xp.vstack([gradient, outward]).mean(axis=1)

    def step(last: _Search) -> _Search:
        point = last.point
        u = (point[:-1, None] + _radius(xp, point) * shell).reshape(dimension, -1)
        lanes = _Branches(*(xp.tile(row, copies) for row in branches))
        seen = _read(explorer, u, lanes, xp.tile(last.running, copies))
        failing = _half_space(xp, point, *averaged(-seen.value, -seen.gradient))
        holding = _half_space(xp, point, *averaged(seen.margin, seen.margin_gradient))
        move = _nearest_in_both(xp, *failing, *holding) - point
        settled = last.running & (length(move) < _SETTLED)
        damping = xp.where(last.steps < 2, 1, xp.where(last.steps < 8, 0.5, 0.25))
        move *= damping / xp.maximum(length(move) / xp.maximum(length(point), 3), 1)
        running = last.running & (length(point + move) < MAX_RADIUS)
        return _Search(
            number(xp.where(running, point + move, point)),
            running & ~settled,
            last.settled | settled,
            last.steps + 1,
            last.calls + number(copies * last.running.sum()),
        )

    def going(last: _Search) -> Any:
        return last.running.any() & (last.steps < _MAX_STEPS)

    # Just off the origin, where a symmetric g has no slope.
    start = xp.pad(explorer.fold(1).normals(len(wanted)), [(0, 1), (0, 0)]) / dimension**0.5
    first = _Search(number(start), wanted, wanted & False, np.int32(0), number(0))
    return repeat(xp, going, step, first)


def _radius(xp: Any, point: Any) -> Any:
    dimension = len(point) - 1
    return xp.maximum(1 + point[-1] / (2 * dimension) ** 0.5, least_variance(dimension) ** 0.5)


def _half_space(xp: Any, point: Any, value: Any, gradient: Any) -> tuple[Any, Any]:
    """Where the linearised ``value`` is positive: the unit normal, and the signed distance."""
    steepness = length(gradient)
    normal = gradient / xp.maximum(steepness, 1e-30)
    distance = inner(normal, point) - value / xp.maximum(steepness, 1e-30) + _DEPTH
    return normal, xp.where(steepness > 0, distance, xp.where(value >= 0, -1, np.nan))


def _nearest_in_both(xp: Any, first: Any, height: Any, second: Any, other_height: Any) -> Any:
    cosine = inner(first, second)
    own = xp.maximum(height, 0), xp.maximum(other_height, 0)
    first_suffices, second_suffices = own[0] * cosine >= other_height, own[1] * cosine >= height
    lift = (other_height - cosine * height) / xp.maximum(1 - cosine**2, 1e-6)
    corner = height * first + lift * (second - cosine * first)
    return xp.where(
        first_suffices, own[0] * first, xp.where(second_suffices, own[1] * second, corner)
    )


def _read(explorer: Explorer, u: Any, branches: _Branches, active: Any) -> _Reading:
    columns = explorer.xp.vstack([u, *branches])
    return in_chunks(_readings, 64, explorer.surface, columns, active)


_opened = jax.jit(Surface.opened)


@lean_jit
@functools.partial(jax.vmap, in_axes=(None, 1, None), out_axes=-1)
def _readings(surface: Surface, column: Array, active: Array) -> _Reading:
    part, switch, side = column[-3:]

    def both(u: Array) -> tuple[Array, Array]:
        parts, margins = _opened(surface, u, switch.astype(np.int32), side > 0)
        chosen = (
            jnp.where(np.arange(len(x)) == place, x, 0).sum()
            for x, place in [(parts, part), (side * margins, switch)]
        )
        return jnp.stack(list(chosen)), parts

    values, pull_back, parts = jax.vjp(both, column[:-3], has_aux=True)
    (gradients,) = jax.vmap(pull_back)(jnp.eye(2, dtype=values.dtype))
    return _Reading(parts, values[0], gradients[0], values[1], gradients[1])
