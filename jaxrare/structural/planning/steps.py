"""Shorten the steps of differences over which the probability bends too much.

The audit sizes a step by the mean motion of the surface, which says little of a minor mode. Here
weighted draws show how much probability the step adds, and how much it takes away. The logarithm of
their ratio is the step in units of the slope's own scale.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import detach
from jaxrare.structural.kernels.differences import Moving
from jaxrare.structural.model.arrays import each, fetch, planner, repeat
from jaxrare.structural.model.surface import Surface, values

# At this bend Richardson's rule is 1% off.
_MOST_BEND = 1.5
# Fewer draws that change side say nothing of it.
_LEAST_FLIPS = 16


class _Progress(NamedTuple):
    steps: Any
    pending: Any


@eqx.filter_custom_jvp
def shortened(surface: Surface, steps: Any, u: Any, log_weights: Any) -> Any:
    """``steps``, a tree shaped like the surface, as judged by these columns under ``grad``."""
    return steps


@shortened.def_jvp
@np.errstate(all="ignore")
def _shortened_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    surface, steps, u, log_weights = detach(primals)
    moving = Moving.of(surface, tangents[0])
    if moving.places:
        xp = planner(surface, steps, u, log_weights)
        vector = _shorten(xp, moving, moving.vector(steps, xp), *fetch((u, log_weights)))
        steps = moving.mapped(vector, lambda old, new: new.astype(old.dtype), steps)
    return jax.tree.map(jnp.asarray, steps), jax.tree.map(lambda _: None, steps)


def _shorten(xp: Any, moving: Moving, steps: Any, u: Any, log_weights: Any) -> Any:
    def attempt(last: _Progress) -> _Progress:
        chosen = np.arange(len(steps)) == last.pending.argmax()

        def at(index: Any) -> Any:
            return values(moving.shifted((index - 1) * chosen * last.steps), u)

        value = each(xp, at, 3)
        gained = (value[1] > 0) & (value[::2] <= 0).any(axis=0)
        lost = (value[1] <= 0) & (value[::2] > 0).any(axis=0)
        logs = xp.where(xp.stack([gained, lost]), log_weights, -np.inf)
        masses = xp.log(xp.exp(logs - logs.max()).sum(axis=1))
        bend = abs(masses[0] - masses[1])
        too_long = (bend > _MOST_BEND) & ((gained | lost).sum() >= _LEAST_FLIPS)
        factor = xp.where(chosen & too_long, xp.maximum(1 / bend, 0.25), 1)
        shorter = (last.steps * factor).astype(steps.dtype)
        return _Progress(shorter, last.pending & (~chosen | too_long) & (shorter > steps / 300))

    first = _Progress(steps, steps > 0)
    return repeat(xp, lambda last: last.pending.any(), attempt, first).steps
