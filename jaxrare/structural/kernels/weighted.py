"""Samplers whose replication is one weighted point."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core import Draws, Sampler, detach, fitting_batch
from jaxrare.core.sampling import random
from jaxrare.structural.kernels.boundary import JUMP, Slope, arc_slope, resampled_slope
from jaxrare.structural.kernels.differences import differences
from jaxrare.structural.model.question import NAN_FROM_G
from jaxrare.structural.model.surface import Surface

NEGLIGIBLE = math.log(1e-6)
"""Points whose weights are below this share of the answer cannot add more than that share."""

_BLACK_BOX_BATCH = 128


def normals_and_uniform(key: Array, dimension: int, size: int) -> tuple[Array, Array]:
    """Standard normal columns and a uniform number for each, from one stream.

    Each further stream would be one more copy of the generator to compile.
    """
    high, low = random.threefry(key, jnp.arange(size), np.uint32(1))
    return random.normal(key, (dimension, size)), random.to_uniform(high, low)


class SurfaceSampler(Sampler):
    """A sampler of a limit state, in small batches if calls to it are costly."""

    surface: Surface
    takes_differences: ClassVar[bool] = False
    """Whether it draws freely on both sides of the surface, and so can be given ``steps``."""

    def typical_points(self, noise: Any, uniform: Any) -> Any:
        """Columns like those at which it differentiates g, from normal and uniform numbers."""
        return noise * (1 + 1.5 * uniform)

    def weighted_points(self, noise: Any, uniform: Any) -> tuple[Any, Any]:
        """Columns on both sides of the surface, from the same numbers, and their log weights."""
        return noise, 0 * uniform

    @property
    def thread_safe(self) -> bool:
        return super().thread_safe and not self.surface.is_black_box

    @property
    def stops_at_fault(self) -> bool:
        """More calls to a costly g would not clear the flag."""
        return self.surface.is_black_box

    def _batch(self, numbers_per_input: float, most: int, least: int = 64) -> int:
        size = fitting_batch(numbers_per_input * self.surface.dimension, least=least, most=most)
        return min(size, _BLACK_BOX_BATCH) if self.surface.is_black_box else size


class PointSampler(SurfaceSampler):
    """Weights points that fail. NaN from g counts as failure, and is flagged.

    ``steps`` is a tree shaped like the surface. Where it is not 0, the gradient is by differences.
    """

    steps: Any = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def propose(self, key: Array, size: int) -> tuple[Array, Array]:
        """Columns, and the logarithm of the standard normal density over their own."""

    @property
    def log_rough_answer(self) -> Array | float:
        """A guess, beside which tiny weights raise no flag; -inf if there is none."""
        return -math.inf

    def priority(self, u: Array) -> Array | None:
        """How much each column matters to the gradient, if their weights are uneven."""
        return None

    def faults(self, u: Array, failing: Array) -> dict[str, Array]:
        """What else went wrong at these points."""
        return {}

    def draw(self, key: Array, size: int) -> Draws:
        u, log_ratio = detach(self).propose(key, size)
        value = detach(self.surface).score(u)
        failing, nan = ~(value > 0), jnp.isnan(value)
        matters = log_ratio > self.log_rough_answer + NEGLIGIBLE
        on_arcs, counted = (value <= 0) & matters, failing
        surrogate, calls = jnp.zeros(size), jnp.ones(size)
        if self.steps is not None:
            found = differences(self.surface, self.steps, u, failing, matters & ~nan)
            on_arcs, counted = on_arcs & ~found.complete, failing | found.changes_side
            surrogate, calls = found.surrogate, calls + found.calls
        slope = self._slope(random.fold(key, 1), u, on_arcs)
        return Draws(
            jnp.where(failing, log_ratio, -jnp.inf),
            {NAN_FROM_G: nan & matters, JUMP: slope.jumps, **self.faults(u, failing)},
            {"calls": calls + slope.calls, "nans": nan, "moving_jumps": slope.jumps},
            log_scale=jnp.where(counted, log_ratio, -jnp.inf),
            surrogate=surrogate + slope.surrogate,
        )

    def _slope(self, key: Array, u: Array, on_arcs: Array) -> Slope:
        priority = detach(self).priority(u)
        if priority is None:
            return arc_slope(self.surface, key, u, on_arcs, self.steps)
        depth = jnp.clip(-2 * detach(self.log_rough_answer), 4, 1500) ** -0.5
        return resampled_slope(self.surface, key, u, priority * on_arcs, depth, self.steps)
