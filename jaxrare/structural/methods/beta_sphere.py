"""Sampling outside the beta sphere."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrare.core import Estimate, Run, require_key
from jaxrare.core.tracing.compilation import quick_jit
from jaxrare.structural.kernels.crude import SphereSampler
from jaxrare.structural.methods.onion import Onion
from jaxrare.structural.model.arrays import backend
from jaxrare.structural.model.inputs.gamma import Gamma
from jaxrare.structural.model.question import StructuralMethod
from jaxrare.structural.model.surface import Surface
from jaxrare.structural.planning.audit import run_audited
from jaxrare.structural.planning.plan import add_calls
from jaxrare.structural.planning.points import NO_FAILURE, doubts, log_outside_sphere, snapshot
from jaxrare.structural.planning.search import Search, check_search, find

# Sampling starts a little inside the sphere, to see that nothing fails there.
_INNER_RADIUS = 0.98


class BetaSphere(StructuralMethod):
    """Crude sampling outside the beta sphere, inside which nothing fails.

    It gains the factor 1 / P(‖U‖ ≥ β), which is large only while β² is well above the dimension.
    The sphere is found anew in each call, so the method follows its parameters under ``jit``.

    Parameters
    ----------
    search
        How to find the sphere: ``Onion()`` or ``HLRF()``.

    References
    ----------
    A. Harbitz, "An efficient sampling method for probability of failure calculation", Structural
    Safety 3, 1986.

    Examples
    --------
    >>> import jax
    >>> from jaxrare.structural import Problem, failure_probability
    >>> problem = Problem(lambda x: 12.5 - abs(x[0] * x[1]), 2)
    >>> f"{failure_probability(problem, BetaSphere(), key=jax.random.key(0)).value:.0e}"
    '8e-07'
    """

    search: Search = eqx.field(default_factory=Onion, kw_only=True)

    def __check_init__(self) -> None:
        check_search("search", self.search)

    def _answer(self, surface: Surface, plan: None, key: Array | None, run: Run) -> Estimate:
        key = require_key(key, "BetaSphere")
        found = find(self.search, surface, None)
        xp = backend(found)
        beta = xp.minimum(xp.minimum(found.distance[0], found.nearest_crossing), found.nearest_nan)
        beta = jnp.asarray(xp.where(found.origin_fails | xp.isinf(beta), 0, beta), float)
        log_outside = _log_outside(_INNER_RADIUS * beta, surface.dimension)
        square = Gamma(shape=surface.dimension / 2, scale=2)._transform()
        sampler = SphereSampler(surface, beta, log_outside, square)
        estimate = run_audited(sampler, key, run, method="BetaSphere")
        estimate = estimate.note(doubts(surface, found)[NO_FAILURE], NO_FAILURE)
        return add_calls(estimate, found.calls).with_details(design_points=snapshot(surface, found))


_log_outside = quick_jit(log_outside_sphere, static_argnums=1)
