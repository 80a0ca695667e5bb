"""Weighted points wherever the surrogate fails or may be wrong, however rare that is.

Subset simulation finds the places, and a normal mixture is then fitted to them by cross-entropy.
It runs in NumPy: the surrogate changes at every step, and needs float64 whatever JAX uses.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

Predict = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""The surrogate's mean and standard deviation at rows of standard normal space."""

_PARTICLES, _SURVIVORS, _MOVES, _MOST_LEVELS = 256, 32, 4, 50
_OPTIMISM = 2.0
_NEW_CENTRES, _MOST_CENTRES = 12, 20
_FITS, _FIT_SIZE, _SIZE = 2, 2048, 6144
_PLAIN_SHARE, _WIDE_SHARE = 0.05, 0.15
# The mass on the wrong side of a boundary that is shifted by a normal error, over its deviation.
_MEAN_SHIFT = np.sqrt(2 / np.pi)


class Proposal(NamedTuple):
    """Isotropic normals: the inputs' own law, a wide one, and unit ones at the ``centres``."""

    centres: np.ndarray
    shares: np.ndarray

    def draw(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows, and the logarithm of the standard normal density over their own."""
        dimension = self.centres.shape[1]
        wide = np.sqrt(1 + (self.shares @ (self.centres**2).sum(axis=1) + 4) / dimension)
        shares = [_PLAIN_SHARE, _WIDE_SHARE, *(1 - _PLAIN_SHARE - _WIDE_SHARE) * self.shares]
        chosen = rng.choice(len(shares), size, p=shares)
        u = rng.standard_normal((size, dimension)) * np.where(chosen == 1, wide, 1)[:, None]
        u += np.vstack([np.zeros((2, dimension)), self.centres])[chosen]
        log_wide = (1 - wide**-2) / 2 * (u * u).sum(axis=1) - dimension * np.log(wide)
        terms = np.column_stack([np.zeros(size), log_wide, self._log_tilts(u)]) + np.log(shares)
        top = terms.max(axis=1)
        return u, -top - np.log(np.exp(terms - top[:, None]).sum(axis=1))

    def fitted(self, u: np.ndarray, weights: np.ndarray) -> "Proposal":
        """One EM step. Light components are dropped, and the rest keep a fair share."""
        owned = (
            scipy.special.softmax(self._log_tilts(u) + np.log(self.shares), axis=1)
            * weights[:, None]
        )
        mass = owned.sum(axis=0)
        kept = np.argsort(-mass)[: min(_MOST_CENTRES, (mass > 1e-3 * mass.sum()).sum())]
        owned, mass = owned[:, kept] / mass[kept], mass[kept]
        # A mean of few points is mostly noise, the more so in many dimensions.
        trust = 1 / (1 + (owned**2).sum(axis=0) * u.shape[1] / 2)
        centres = self.centres[kept] + trust[:, None] * (owned.T @ u - self.centres[kept])
        return Proposal(centres, 0.8 * mass / mass.sum() + 0.2 / len(mass))

    def _log_tilts(self, u: np.ndarray) -> np.ndarray:
        return u @ self.centres.T - (self.centres**2).sum(axis=1) / 2


class Population(NamedTuple):
    """A sample of a proposal, with what the surrogate says there."""

    proposal: Proposal
    u: np.ndarray
    log_weights: np.ndarray  # over the size, so that sums are probabilities
    mean: np.ndarray
    std: np.ndarray

    @property
    def log_value(self) -> float:
        """The log probability that the surrogate's mean fails."""
        return float(scipy.special.logsumexp(np.where(self.mean <= 0, self.log_weights, -np.inf)))

    @property
    def log_misjudged(self) -> np.ndarray:
        """Each point's weight, times the chance that g has the other sign there."""
        return self.log_weights + scipy.special.log_ndtr(-np.abs(self.mean) / self.std)

    @property
    def doubt(self) -> float:
        """The relative error from the surrogate, if its errors at all points went the same way."""
        return float(
            np.exp(scipy.special.logsumexp(self.log_misjudged) - self.log_value) / _MEAN_SHIFT
        )


def index_of(log_probability: float) -> float:
    """The reliability index of a probability."""
    return float(-scipy.special.ndtri_exp(min(log_probability, -1e-9)))


def resample(rng: np.random.Generator, log_weights: np.ndarray, size: int) -> np.ndarray:
    """``size`` indices in proportion to the weights, by systematic sampling."""
    edges = np.cumsum(scipy.special.softmax(log_weights))
    return np.searchsorted(edges, edges[-1] * (rng.random() + np.arange(size)) / size)


def populate(
    predict: Predict, rng: np.random.Generator, dimension: int, old: Proposal | None
) -> Population:
    """A new population. The search for failures starts afresh, and ``old`` adds what it knew."""
    particles = _descend(predict, rng, dimension)
    centres = particles[farthest(particles, particles[:1], _NEW_CENTRES)]
    centres = centres if old is None else np.vstack([centres, old.centres])
    proposal = Proposal(centres, np.full(len(centres), 1 / len(centres)))

    def sample(size: int) -> Population:
        u, log_ratio = proposal.draw(rng, size)
        return Population(proposal, u, log_ratio - np.log(size), *predict(u))

    for _ in range(_FITS):
        drawn = sample(_FIT_SIZE)
        log_failing = drawn.log_weights + scipy.special.log_ndtr(-drawn.mean / drawn.std)
        proposal = proposal.fitted(
            drawn.u,
            scipy.special.softmax(log_failing) + scipy.special.softmax(drawn.log_misjudged) / 2,
        )
    return sample(_SIZE)


def farthest(candidates: np.ndarray, taken: np.ndarray, count: int) -> list[int]:
    """Indices of candidates, each as far as can be from ``taken`` and from those before it."""
    from scipy.spatial.distance import cdist

    gaps, chosen = cdist(candidates, taken).min(axis=1), []
    for _ in range(min(count, len(candidates))):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return chosen


def _descend(predict: Predict, rng: np.random.Generator, dimension: int) -> np.ndarray:
    """Particles where g may fail, or as near to that as subset simulation gets."""

    def score(u: np.ndarray) -> np.ndarray:
        mean, std = predict(u)
        return mean - _OPTIMISM * std

    u, step = rng.standard_normal((_PARTICLES, dimension)), 0.6
    values, last = score(u), np.inf
    for _ in range(_MOST_LEVELS):
        level = max(np.partition(values, _SURVIVORS)[_SURVIVORS], 0)
        if not level < last:
            break
        parents = np.resize(np.flatnonzero(values <= level), _PARTICLES)
        u, values, last = u[parents], values[parents], level
        for _ in range(_MOVES):
            moved = np.sqrt(1 - step**2) * u + step * rng.standard_normal(u.shape)
            new = score(moved)
            accepted = new <= level
            u[accepted], values[accepted] = moved[accepted], new[accepted]
            step = min(step * np.exp(accepted.mean() - 0.4), 1)
    return u
