"""Tells whether a problem is still the one that a plan was made for, inside ``jit`` too."""

import functools
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import detach
from jaxrare.structural.model.arrays import backend, fetch
from jaxrare.structural.model.surface import Surface, values

_POINTS = 256


class Stamp(NamedTuple):
    """A hash of a problem's numbers; and g at fixed points, since the function may be another."""

    digest: Any
    values: Any

    @classmethod
    def of(cls, surface: Surface) -> Self:
        """The stamp of ``surface``."""
        surface = detach(surface)
        leaves = [x for x in jax.tree.leaves(surface) if eqx.is_array(x) and _is_numeric(x)]
        xp, dtype = backend(leaves), jnp.result_type(float)
        words = xp.concatenate([xp.asarray(x, dtype).ravel() for x in fetch(leaves)]).view(
            np.uint32
        )
        odd, points = _multipliers(len(words)), _points(surface.dimension)
        called = np.arange(_POINTS) < (4 if surface.is_black_box else _POINTS)
        digest = ((words ^ (words >> 15)) * odd).sum(dtype=np.uint32)
        return cls(xp.asarray(digest), values(surface, points, called))

    def matches(self, other: "Stamp") -> Any:
        """Whether both are of one problem."""
        close = backend(self, other).isclose(self.values, other.values, 1e-3, 0, equal_nan=True)
        return (self.digest == other.digest) & close.all()


@functools.lru_cache(maxsize=8)
def _multipliers(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**32, size=count, dtype=np.uint32) | 1


@functools.lru_cache(maxsize=8)
def _points(dimension: int) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal((dimension, _POINTS))
    return np.clip(noise * np.linspace(1, 3, _POINTS), -7, 7)


def _is_numeric(array: Any) -> bool:
    return array.dtype == bool or any(
        jnp.issubdtype(array.dtype, x) for x in (np.integer, np.floating)
    )
