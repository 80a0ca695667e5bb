"""Design points as users see them, and the reasons to doubt a search."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core import detach, is_traced
from jaxrare.core.tracing.compilation import quick_jit
from jaxrare.structural.model.arrays import backend, fetch
from jaxrare.structural.model.inputs.gamma import gamma_tails
from jaxrare.structural.model.inputs.joint import Joint, Layout
from jaxrare.structural.model.surface import Surface
from jaxrare.structural.planning.audit import derivative_doubts
from jaxrare.structural.planning.geometry import Plane, fixed_planes
from jaxrare.structural.planning.search import MAX_RADIUS, SearchResult

INVALID_INPUT = (
    "A traced parameter of the inputs is out of range: check that standard deviations are "
    "positive, and that the correlation is positive definite and attainable."
)
NO_FAILURE = (
    f"No failure domain was found within {MAX_RADIUS:g} standard deviations: check that g is at "
    "most 0 where the structure fails."
)
NO_SAFETY = (
    f"No safe domain was found within {MAX_RADIUS:g} standard deviations: check that g is "
    "positive where the structure is safe."
)
NOT_CONVERGED = (
    "g changes sign nearer than any design point found, so the search did not converge: raise "
    "max_steps or tolerance, or use a sampler if g jumps or is noisy."
)
UNSATURATED = (
    "Design points that matter were each found by a single start, so others were probably "
    "missed: raise starts, or use the default method."
)
NAN_NEARBY = (
    "g returned NaN about as near the origin as the design point, and that may be failure: make "
    "g defined there."
)


class DesignPoints(eqx.Module):
    """The distinct design points of a problem, nearest first.

    Under ``jit`` and ``vmap`` the arrays have a row for each start, and are NaN in the rows past
    ``count``. Otherwise they have ``count`` rows. All but the counts are differentiable.

    Attributes
    ----------
    beta
        The reliability index of each point: its distance, negative if the origin fails.
    u
        The points in standard normal space, of shape ``[count, dimension]``.
    direction
        The unit normals into the failure domain, so that ``u = beta * direction``.
    kink
        Whether the point lies on a corner of the surface.
    hits
        How many starts led to each point.
    count
        The number of points; 0 if there is no failure domain.
    calls
        The number of calls to g.

    Examples
    --------
    >>> from jaxrare.structural import Problem, design_points
    >>> points = design_points(Problem(lambda x: 3 - x[0], 2))
    >>> int(points.count), round(float(points.beta[0]), 3)
    (1, 3.0)
    """

    beta: Array
    u: Array
    direction: Array
    kink: Array
    hits: Array
    count: Array
    calls: Array
    _x: Array
    _alpha: Array
    _doubts: dict[str, Array]
    _layout: Layout

    @property
    def x(self) -> Any:
        """The points in physical space: an array ``[count, inputs]``, or a dict by name."""
        return self._layout.unpack(self._x)

    @property
    def alpha(self) -> Any:
        """The alpha factors, shaped like ``x``: positive for a load, negative for a strength.

        Their squares sum to 1. For correlated inputs they are the normal in the space of the
        copula, which does not depend on the order of the inputs.
        """
        return self._layout.unpack(self._alpha)

    @property
    def log_sphere_bound(self) -> Array:
        """The logarithm of :attr:`sphere_bound`."""
        nearest = self.beta[..., 0] if self.beta.shape[-1] else jnp.nan
        return jnp.vectorize(lambda beta: log_outside_sphere(beta, self.u.shape[-1]))(nearest)

    @property
    def sphere_bound(self) -> Array:
        """P(‖U‖ ≥ β): an upper bound on the failure probability, if no nearer point was missed."""
        return jnp.exp(self.log_sphere_bound)

    @property
    def reliable(self) -> Array:
        """Whether every check passed. ``diagnosis`` says why not."""
        return jnp.asarray(~backend(self._doubts).stack(list(self._doubts.values())).any(axis=0))

    @property
    def diagnosis(self) -> str:
        """What went wrong and its cure, in words; empty when there is nothing to say."""
        if is_traced(self._doubts):
            return "The diagnosis is ready outside jit and vmap; inside, use `reliable`."
        return " ".join(text for text, condition in self._doubts.items() if np.any(condition))

    def __len__(self) -> int:
        return int(self.count)

    def __repr__(self) -> str:
        beta = detach(self.beta)
        if is_traced(beta) or np.ndim(beta) != 1:
            return "DesignPoints(traced or batched)"
        values = np.array2string(np.asarray(beta)[: len(self)], precision=4, threshold=8)
        return f"DesignPoints(beta={values})" + (
            self.diagnosis and f" UNRELIABLE: {self.diagnosis}"
        )


def report(surface: Surface, found: SearchResult, plane: Plane) -> DesignPoints:
    """The search's result for users: without the padding, where the count is known."""
    joint, held = surface.joint, found.hits > 0
    x, alpha = _physical(
        joint, plane.u, backend(plane, held).where(held[:, None], plane.direction, 1)
    )
    rows = fetch([plane.beta, plane.u, plane.direction, x, alpha, found.kink, found.hits])
    if is_traced(held):
        rows[:5] = [jnp.where(held, array.T, jnp.nan).T for array in rows[:5]]
    else:
        rows = [array[: held.sum()] for array in rows]
    beta, u, direction, x, alpha, kink, hits = jax.device_put(rows)
    count, calls = jax.device_put((held.sum(), found.calls))
    reasons = doubts(surface, found) | derivative_doubts(surface, found.u.T)
    reasons = jax.tree.map(backend(reasons).asarray, reasons)
    return DesignPoints(
        beta, u, direction, kink, hits, count, calls, x, alpha, reasons, joint.layout
    )


def snapshot(surface: Surface, found: SearchResult) -> DesignPoints:
    """As :func:`report`, without derivatives: for the details of a sampled estimate."""
    return report(detach(surface), found, fixed_planes(found))


@quick_jit
def _physical(joint: Joint, u: Array, direction: Array) -> tuple[Array, Array]:
    """The inputs at each row of ``u``, and their alpha factors."""
    if joint.factor is not None:
        direction = jax.scipy.linalg.solve_triangular(joint.factor.T, direction.T).T
        direction /= jnp.linalg.norm(direction, axis=1, keepdims=True)
    x = jax.vmap(lambda u: joint.from_copula(joint.correlate(u)))(u)
    if x.shape == direction.shape:
        return x, direction
    return x, jnp.zeros_like(x).at[:, np.array(joint.layout.random)].set(direction)


def shares(found: SearchResult) -> Any:
    """Roughly each point's share of the probability; 0 in the rows that hold none."""
    xp, held = backend(found), found.hits > 0
    distance = xp.where(held, found.distance, 1e3)
    weights = held * xp.exp((distance[0] ** 2 - distance**2) / 2) / (1 + distance)
    return weights / xp.maximum(weights.sum(), 1e-30)


def unseen_share(found: SearchResult) -> Any:
    """After Good and Turing: points seen once stand for about as much that was not seen at all."""
    return ((found.hits == 1) * shares(found)).sum() * ((found.hits > 0).sum() > 1)


def doubts(surface: Surface, found: SearchResult) -> dict[str, Any]:
    """The reasons to distrust a search."""
    nearest, valid = found.distance[0], surface.joint.is_valid()
    nothing = valid & (nearest == np.inf) & (found.nearest_crossing == np.inf)
    return {
        INVALID_INPUT: ~valid,
        NO_FAILURE: nothing & ~found.origin_fails,
        NO_SAFETY: nothing & found.origin_fails,
        NOT_CONVERGED: found.nearest_crossing < 0.99 * nearest - 0.01,
        UNSATURATED: unseen_share(found) > 0.05,
        NAN_NEARBY: valid & (found.nearest_nan**2 < nearest**2 + 12),
    }


def sampling_doubts(points: DesignPoints) -> dict[str, Any]:
    """Those of a search's doubts that also hang over sampling round its points."""
    return {
        reason: points._doubts[reason]
        for reason in (NO_FAILURE, NOT_CONVERGED, UNSATURATED, NAN_NEARBY)
    }


def log_outside_sphere(radius: Array, dimension: int) -> Array:
    """log P(|U| ≥ radius), or 0 for a radius that is not positive."""
    y = jnp.log(jnp.where(radius <= 0, 1, radius) ** 2 / (dimension + 2))
    return jnp.where(radius <= 0, 0, gamma_tails(jnp.asarray(dimension / 2), y)[1])
