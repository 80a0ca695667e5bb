"""From the groups' summed slopes to the derivative of an estimate, and of its jackknife."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core.engine.tally import JobSpec, Tally
from jaxrare.core.numerics.logspace import dot, finite_or_zero, safe_log
from jaxrare.core.result import moments
from jaxrare.core.result.record import GROUPS
from jaxrare.core.tracing.compilation import quick_jit
from jaxrare.core.tracing.tracers import is_traced


class _Jackknife(NamedTuple):
    """Row 0 is of the whole run, and row g + 1 of the run without group g."""

    log_means: Array  # [1 + GROUPS, k]
    mixing: Array  # [1 + GROUPS, rows of slopes, k]: from slopes to changes of the log means
    factors: Array  # [GROUPS]: from a group's deviation to its term of the error


def tangents_of(
    spec: JobSpec, arrays: list[Any], groups: Tally, directions: list[Array]
) -> tuple[Array, Array]:
    """The derivatives of the log value, and of its jackknife deviations over the groups."""
    assert groups.slopes is not None
    known = groups.totals.moments, groups.slopes.log_unit
    # All that does not depend on the directions is done apart, in NumPy if it can be.
    jackknife = _jackknife(jnp, *known) if is_traced(known) else _jackknife(np, *_on_host(known))
    return _along(spec, arrays, jackknife, groups.slopes.sums, directions)


def _on_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


@np.errstate(all="ignore")
def _jackknife(xp: Any, weights: moments.Moments, slope_units: Array) -> _Jackknife:
    count, dtype = weights.count, weights.mean.dtype
    log_unit = finite_or_zero(weights.log_unit.max(axis=0), xp)
    sums = count[:, None] * moments.in_unit(weights, log_unit).mean
    total, own = sums.sum(axis=0), np.eye(1 + GROUPS, GROUPS, -1, dtype)
    # A group that holds every hit cannot be left out.
    own = own[:, :, None] * (total > sums)
    rest, samples = total - (own * sums).sum(axis=1), ((1 - own) * count[:, None]).sum(axis=1)
    to_unit = xp.exp(xp.where(total > 0, slope_units - log_unit, -np.inf))
    # A single sum goes to the first group, which puts the error near 100%, and never at 0.
    mixing = (1 - own[:, : len(to_unit)]) * to_unit / xp.where(rest > 0, rest, 1)[:, None]
    filled = (count > 0).sum(dtype=dtype)
    factors = xp.sqrt(filled / xp.maximum(filled - 1, 1)) * (1 - count / count.sum())
    return _Jackknife(log_unit + safe_log(rest / xp.maximum(samples, 1), xp), mixing, factors)


@functools.partial(quick_jit, static_argnums=0)
def _along(
    spec: JobSpec,
    arrays: list[Any],
    jackknife: _Jackknife,
    slopes: list[Array],
    directions: list[Array],
) -> tuple[Array, Array]:
    mixing = jackknife.mixing
    changes = sum(
        dot(slope.reshape(*mixing.shape[1:], -1), direction.ravel().astype(slope.dtype))
        for slope, direction in zip(slopes, directions, strict=True)
    )

    def answers(inputs: list[Array], log_means: Array) -> Array:
        merged = list(arrays)
        for position, value in zip(spec.differentiated, inputs, strict=True):
            merged[position] = value
        return jax.vmap(spec.sampler(merged).combine)(log_means)

    point = [arrays[position] for position in spec.differentiated], jackknife.log_means
    logs, moves = jax.jvp(answers, point, (directions, (mixing * changes).sum(axis=1)))
    finite = jnp.isfinite(logs)
    ratios = jnp.exp(finite_or_zero(logs) - finite_or_zero(logs[0]))
    relative = jnp.where(finite, ratios * moves, 0)
    return moves[0], (jackknife.factors * (relative[1:] - relative[0])).astype(logs.dtype)
