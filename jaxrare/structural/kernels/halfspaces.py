"""The standard normal probability of unions and intersections of half-spaces a · u ≥ β.

Each is integrated exactly in one direction, and over a fixed lattice in the others, so the result
is a deterministic, differentiable function of the half-spaces.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxrare import union
from jaxrare.core.numerics.logspace import dot, safe_log
from jaxrare.structural.model import normal
from jaxrare.structural.model.arrays import lattice

_LATTICE_POINTS = 4096
_LEAST_VARIANCE = 1e-4


def _scaled_pairs(beta: Array, directions: Array, log_unit: Array) -> Array:
    """Each pair's joint probability over exp(``log_unit``), by Plackett's identity."""
    edge = 1 - 4 * jnp.finfo(beta.dtype).eps
    angle = jnp.arcsin(jnp.clip(dot(directions, directions.T), -edge, edge))
    nodes, weights = np.polynomial.legendre.leggauss(48)
    t = angle * (nodes[:, None, None] + 1) / 2
    a, b = beta[:, None], beta
    exponent = (a - b) ** 2 / (2 * jnp.cos(t) ** 2) + a * b / jnp.maximum(1 + jnp.sin(t), 1e-30)
    integral = (weights[:, None, None] * jnp.exp(-jnp.maximum(exponent, 0) - log_unit)).sum(axis=0)
    log_p = normal.log_cdf(-beta)
    pairs = jnp.exp(log_p[:, None] + log_p - log_unit) + angle * integral / (4 * math.pi)
    most = jnp.exp(jnp.minimum(log_p[:, None], log_p) - log_unit)
    p = jnp.exp(log_p)
    least = safe_log(jnp.maximum(p[:, None] + p - 1, 0))
    pairs = jnp.clip(pairs, jnp.exp(least - log_unit), most)
    return jnp.where(np.eye(len(beta), dtype=bool), most, pairs)


@jax.jit
def log_union(beta: Array, directions: Array, used: Array) -> tuple[Array, Array]:
    """The log probability of the ``used`` rows' union, and of Ditlevsen's two bounds on it.

    Space is split into cells, by which half-space a point is deepest in. A line along that one's
    normal enters the cell once and stays, so the integral along it is one normal tail.
    """
    beta = jnp.where(used, beta, 0)
    directions = jnp.where(used[:, None], directions, 0)
    if len(beta) < directions.shape[1]:
        # To first order, only motion within their own span changes the angles between the normals.
        directions = dot(directions, jnp.linalg.qr(lax.stop_gradient(directions).T)[0])
    points = scipy.special.ndtri(lattice(np, None, directions.shape[1], _LATTICE_POINTS // 2))
    heights = dot(directions, jnp.concatenate([points, -points], axis=1))
    cosines, index = dot(directions, directions.T), jnp.arange(len(beta))

    @jax.checkpoint
    def log_cell(k: Array) -> Array:
        # The small lead of earlier rows settles the tie between equal half-spaces.
        lead = jnp.where(index < k, 1, -1) * 64 * jnp.finfo(beta.dtype).eps
        ahead = heights - cosines[k][:, None] * heights[k] + (beta[k] - beta + lead)[:, None]
        entry = ahead / jnp.maximum(1 - cosines[k], jnp.finfo(beta.dtype).eps)[:, None]
        entry = jnp.where((used & (index != k))[:, None], entry, -jnp.inf)
        # The derivative of `max` compares recomputed floats for equality, and can lose terms.
        entry = jnp.take_along_axis(entry, entry.argmax(axis=0)[None], axis=0)[0]
        entry = jnp.where(
            entry > beta[k], jnp.where(entry < beta[k] + 20, entry, beta[k] + 20), beta[k]
        )
        return jax.nn.logsumexp(normal.log_cdf(-entry)) - math.log(_LATTICE_POINTS)

    nothing = jnp.asarray(-jnp.inf, beta.dtype)
    cells = lax.map(lambda k: lax.cond(used[k], log_cell, lambda k: nothing, k), index)

    # The bounds scale with the probabilities, so a small unit keeps them from underflowing.
    log_p = jnp.where(used, normal.log_cdf(-beta), -jnp.inf)
    log_unit = lax.stop_gradient(jnp.minimum(log_p.max() + math.log(2 * len(beta)), 0))
    pairs = jnp.where(
        used & used[:, None], _scaled_pairs(jnp.where(used, beta, 50), directions, log_unit), 0
    )
    bounds = (
        safe_log(jnp.stack(union.bounds(jnp.exp(log_p - log_unit), pairs, rule="ditlevsen")))
        + log_unit
    )
    log_value = jax.nn.logsumexp(cells)
    log_value = jnp.where(log_value < bounds[0], bounds[0], log_value)
    return jnp.where(log_value > bounds[1], bounds[1], log_value), bounds


@jax.jit
def log_intersection(beta: Array, directions: Array) -> tuple[Array, Array]:
    """The log probability of the rows' intersection, by Genz's conditioning, and of two bounds."""
    order = jnp.argsort(-beta)
    beta, directions = beta[order], directions[order]
    cosines = dot(directions, directions.T)
    # More half-spaces than dimensions would make steps of the integrand, with no derivative.
    blur = jnp.maximum(_LEAST_VARIANCE - jnp.linalg.eigvalsh(lax.stop_gradient(cosines))[0], 0)
    factor = jnp.linalg.cholesky((cosines + blur * jnp.eye(len(beta))) / (1 + blur))
    # Folding the lattice makes the integrand periodic, which is what a lattice rule is best at.
    log_uniform = np.log(np.abs(2 * lattice(np, None, len(beta), 4 * _LATTICE_POINTS) - 1))

    def condition(z: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        k, log_u = row
        log_tail = normal.log_cdf((dot(factor[k], z) - beta[k]) / factor[k, k])
        return z.at[k].set(-normal.quantile(jnp.maximum(log_tail, -1e3) + log_u - 1e-7)), log_tail

    rows = jnp.arange(len(beta)), jnp.asarray(log_uniform)
    log_tails = lax.scan(condition, jnp.zeros(log_uniform.shape), rows)[1]
    log_value = jax.nn.logsumexp(log_tails.sum(axis=0)) - math.log(log_uniform.shape[1])

    log_unit = lax.stop_gradient(normal.log_cdf(-beta[0]))
    upper = safe_log(_scaled_pairs(beta, directions, log_unit).min()) + log_unit
    lower = safe_log(1 - union.bounds(normal.cdf(beta))[1])
    return log_value, jnp.stack([lower, upper])
