"""A function's parts and switches."""

import jax.numpy as jnp
import numpy as np

from jaxrare.core import trace_function
from jaxrare.core.tracing.branches import Switches, parts_of

POINT = jnp.array([1.0, -2.0, 3.0])


def opened(function, held=-1, is_on=False):
    switches = Switches(held, is_on)
    parts = parts_of(trace_function(function, POINT), switches, POINT)
    return parts.tolist(), switches.margins.tolist()


def test_the_operands_of_a_maximum_are_carried_to_the_result():
    assert opened(lambda x: 2 * (10 - jnp.max(x))) == ([18, 24, 14, 14], [])


def test_a_switch_has_a_margin_and_can_be_held():
    def g(x):
        return jnp.where(x[0] < 0.25, 100, 0) + abs(x[1]) + (np.float32(1) > 0)

    assert opened(g) == ([3], [-0.75, -4])
    assert opened(g, 0, True)[0] == [103]
    assert opened(g, 1, True)[0] == [-1]


def test_with_no_switch_held_the_last_part_is_the_value():
    def g(x):
        inner = jnp.clip(x, -1, 2) @ jnp.sort(x) + jnp.floor(x[0]) * (x > 0).sum()
        return jnp.minimum(jnp.exp(jnp.maximum(x[0], x[1])), inner) - jnp.min(x**2)

    assert opened(g)[0][-1] == g(POINT)
