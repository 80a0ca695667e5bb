"""The estimate that a learnt surrogate gives, from a sample that took no part in the learning."""

import math

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrare.core import Estimate, Run, is_traced
from jaxrare.core.engine import watch
from jaxrare.core.result.doubts import FEW_HITS, MIN_EFFECTIVE_HITS
from jaxrare.core.result.record import GROUPS
from jaxrare.core.result.storage import count_words
from jaxrare.core.sampling import random
from jaxrare.structural.model.question import NAN_FROM_G
from jaxrare.structural.model.surface import Surface
from jaxrare.structural.planning.surrogate.gradient import Weighted, with_gradient
from jaxrare.structural.planning.surrogate.learner import Learner
from jaxrare.structural.planning.surrogate.population import Population, index_of

SAMPLING_SHARE = 0.3
"""Of the error asked for. Calls are dear and samples are cheap, so the surrogate gets the rest."""

_BATCH = 4096
_LEAST_SAMPLES, _LEAST_FOR_GRADIENT, _MOST_SAMPLES = 2**13, 2**16, 2**21
# The band holds this share of P, which biases a gradient by a twenty-fourth of its square.
_BAND_SHARE = 0.25
_NEGLIGIBLE = 1e-6


def estimate_from(
    learner: Learner, surface: Surface, key: Array, run: Run, target: float, name: str
) -> Estimate:
    """Sample the surrogate's mean. The error has both the sample's part and the surrogate's."""
    drawn, differentiated = learner.population, is_traced(surface)
    log_unit, half_width = drawn.log_value, _half_width(drawn)
    least = run.samples or (_LEAST_FOR_GRADIENT if differentiated else _LEAST_SAMPLES)
    most = run.samples or run.max_samples or _MOST_SAMPLES
    count, sums, band, failing = 0, np.zeros(3), [], []
    while count < most:
        u, log_ratio = drawn.proposal.draw(learner.rng, min(_BATCH, most - count))
        points = learner.space.at(u)
        undefined = np.isnan(points).any(axis=1)
        mean = np.where(undefined, -np.inf, learner.process.mean(np.nan_to_num(points)))
        weights = np.exp(np.where(mean <= 0, log_ratio - log_unit, -np.inf))
        count, sums = count + len(u), sums + weights @ np.c_[np.ones(len(u)), weights, undefined]
        error = np.sqrt(max(sums[1] / sums[0] ** 2 - 1 / count, 0)) if sums[0] > 0 else np.inf
        if differentiated and count <= max(least, 4 * _LEAST_FOR_GRADIENT):
            sample, kept = (u, log_ratio, np.arange(len(u)) % GROUPS), count
            band.append([part[np.abs(mean) < half_width] for part in sample])
            failing.append([part[mean <= 0] for part in sample])
        if count >= least and (error <= SAMPLING_SHARE * target or watch.remaining() <= 0):
            break
    log_value = min(log_unit + np.log(sums[0] / count), 0.0)
    estimate = Estimate(
        jnp.asarray(log_value, float),
        jnp.asarray(math.hypot(error, drawn.doubt), float),
        name,
        "sampled",
        _count=count_words(count),
        _seeds=np.asarray(random.stream(key))[None],
    ).with_details(surrogate_error=np.float64(drawn.doubt), sampling_error=np.float64(error))
    estimate = estimate.doubt(not sums[0] ** 2 >= MIN_EFFECTIVE_HITS * sums[1] > 0, FEW_HITS)
    radii = np.linalg.norm(learner.design.u[np.isnan(learner.design.g)], axis=1)
    nan = radii**2 < index_of(log_value + math.log(_NEGLIGIBLE)) ** 2 + learner.space.dimension
    estimate = estimate.doubt(nan.any() or sums[2] > _NEGLIGIBLE * sums[0], NAN_FROM_G)
    if not differentiated:
        return estimate

    def joined(parts: list[list[np.ndarray]], log_divisor: float) -> Weighted:
        u, log_ratio, groups = map(np.concatenate, zip(*parts, strict=True))
        if not len(u):
            return Weighted(drawn.u[:1], np.full(1, np.nan), np.zeros(1, int))
        return Weighted(u, log_ratio - log_value - math.log(kept) - log_divisor, groups)

    weighted = joined(band, np.log(2 * half_width)), joined(failing, 0)
    return with_gradient(estimate, surface, learner, *weighted)


def _half_width(drawn: Population) -> float:
    """That of a band round the surrogate's 0 that holds a set share of the smaller side."""
    order = np.argsort(np.abs(drawn.mean))
    shares = scipy.special.softmax(drawn.log_weights)
    side = min(shares[drawn.mean <= 0].sum(), shares[drawn.mean > 0].sum())
    place = np.searchsorted(np.cumsum(shares[order]), _BAND_SHARE * side)
    return float(np.abs(drawn.mean[order[max(place, 8)]]))
