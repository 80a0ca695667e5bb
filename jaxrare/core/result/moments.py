"""Centred moments of weights given by their logarithms.

Weights are scaled by the largest one seen, so any magnitude fits either precision. Centred moments
merge without the cancellation that a sum of squares suffers when the weights are nearly equal.
All of it stays in NumPy if that is what it is given.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core.numerics.logspace import finite_or_zero, namespace

PEAKS = 8
"""A batch is cut into this many blocks, whose largest weights show the tail."""


class Moments(NamedTuple):
    """Moments of k kinds of weight, in units of ``exp(log_unit)``. Leading axes batch them."""

    count: Array  # type: ignore[assignment]  # []
    log_unit: Array  # [k]
    mean: Array  # [k]
    mean_residual: Array  # [k], what rounding dropped from the mean
    covariance: Array  # [k, k]
    third: Array  # [k]
    fourth: Array  # [k]
    log_peaks: Array  # [k, PEAKS]


def empty(rows: int, kinds: int, dtype: Any, xp: Any = np) -> Moments:
    """That many rows of the moments of no weights."""

    def filled(value: float, *shape: int) -> Array:
        return xp.full((rows, *shape), value, dtype)

    return Moments(
        count=filled(0),
        log_unit=filled(-np.inf, kinds),
        mean=filled(0, kinds),
        mean_residual=filled(0, kinds),
        covariance=filled(0, kinds, kinds),
        third=filled(0, kinds),
        fourth=filled(0, kinds),
        log_peaks=filled(-np.inf, kinds, PEAKS),
    )


def of_batch(log_weight: Array, used: Array) -> Moments:
    """The moments of ``log_weight[..., k, size]`` over the lanes where ``used[..., size]`` is 1.

    The other lanes must hold ``-inf``.
    """
    xp, size = namespace(log_weight), log_weight.shape[-1]
    blocks = log_weight
    if size % PEAKS:
        padding = [(0, 0)] * (blocks.ndim - 1) + [(0, -size % PEAKS)]
        blocks = xp.pad(blocks, padding, constant_values=-np.inf)
    log_peaks = blocks.reshape(*blocks.shape[:-1], PEAKS, -1).max(axis=-1)
    log_unit, count, used = log_peaks.max(axis=-1), used.sum(axis=-1), used[..., None, :]
    einsum: Any = np.einsum if xp is np else functools.partial(jnp.einsum, precision="highest")

    def average(first: Array, second: Array) -> Array:
        return einsum("...s,...s->...", first, second) / count[..., None]

    # In place where the arrays allow it, to stay in the cache.
    centred = xp.exp(log_weight - finite_or_zero(log_unit, xp)[..., None])
    mean = average(centred, used)
    centred -= mean[..., None]
    centred *= used
    squared = centred * centred
    return Moments(
        count=count,
        log_unit=log_unit,
        mean=mean,
        mean_residual=average(centred, used),
        covariance=einsum("...is,...js->...ij", centred, centred) / count[..., None, None],
        third=average(squared, centred),
        fourth=average(squared, squared),
        log_peaks=log_peaks,
    )


def shrink_factor(log_unit: Array, new_log_unit: Array) -> Array:
    """What turns numbers in one unit into numbers in a larger one."""
    xp = namespace(new_log_unit)
    return xp.exp(log_unit - finite_or_zero(new_log_unit, xp))


def in_unit(moments: Moments, log_unit: Array) -> Moments:
    """The same moments in a larger unit."""
    factor = shrink_factor(moments.log_unit, log_unit)
    square = factor * factor
    return moments._replace(
        log_unit=log_unit,
        mean=moments.mean * factor,
        mean_residual=moments.mean_residual * factor,
        covariance=moments.covariance * _outer(factor),
        third=moments.third * (square * factor),
        fourth=moments.fourth * (square * square),
    )


def merge(old: Moments, new: Moments) -> Moments:
    """The moments of both samples together. Either may be empty."""
    xp = namespace(new.count)
    log_unit = xp.maximum(old.log_unit, new.log_unit)
    old, new = in_unit(old, log_unit), in_unit(new, log_unit)
    count = old.count + new.count
    a, b = ((part.count / xp.maximum(count, 1))[..., None] for part in (old, new))
    gap = (new.mean - old.mean) + (new.mean_residual - old.mean_residual)
    # Compensated, or a float32 mean would stop moving after some millions of batches.
    step = b * gap + old.mean_residual
    mean = old.mean + step
    lower, upper = _about(old, -b * gap), _about(new, a * gap)
    return Moments(
        count=count,
        log_unit=log_unit,
        mean=mean,
        mean_residual=step - (mean - old.mean),
        covariance=a[..., None] * lower[0] + b[..., None] * upper[0],
        third=a * lower[1] + b * upper[1],
        fourth=a * lower[2] + b * upper[2],
        log_peaks=xp.maximum(old.log_peaks, new.log_peaks),
    )


def pool(groups: Moments) -> Moments:
    """Merge along the first axis. Every group's peaks are kept."""
    xp = namespace(groups.count)
    log_unit = groups.log_unit.max(axis=0)
    groups = in_unit(groups, log_unit)
    count = groups.count.sum()
    share = (groups.count / xp.maximum(count, 1))[:, None]
    mean = (share * groups.mean).sum(axis=0)
    gap = groups.mean - mean + groups.mean_residual
    residual = (share * gap).sum(axis=0)
    covariance, third, fourth = _about(groups, gap - residual)
    return Moments(
        count=count,
        log_unit=log_unit,
        mean=mean + residual,
        mean_residual=xp.zeros_like(mean),
        covariance=(share[..., None] * covariance).sum(axis=0),
        third=(share * third).sum(axis=0),
        fourth=(share * fourth).sum(axis=0),
        log_peaks=groups.log_peaks.swapaxes(0, 1).reshape(len(mean), -1),
    )


def _about(moments: Moments, offset: Array) -> tuple[Array, Array, Array]:
    """The second to fourth moments about a point that lies ``offset`` below the mean."""
    variance = moments.covariance.diagonal(axis1=-2, axis2=-1)
    return (
        moments.covariance + _outer(offset),
        moments.third + offset * (3 * variance + offset**2),
        moments.fourth + offset * (4 * moments.third + offset * (6 * variance + offset**2)),
    )


def _outer(x: Array) -> Array:
    return x[..., :, None] * x[..., None, :]
