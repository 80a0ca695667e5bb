"""Where to call the solver next, and when to stop."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrare.core.engine import watch
from jaxrare.structural.model.surface import Surface
from jaxrare.structural.planning.surrogate.population import (
    Population,
    farthest,
    index_of,
    populate,
    resample,
)
from jaxrare.structural.planning.surrogate.process import Form, Process, choose_form
from jaxrare.structural.planning.surrogate.space import Space, physical

_FIRST_RADIUS = 3.0
_STRIDE = 3.0  # how far past the farthest point so far the next may lie
_FARTHEST = 12.0
_CANDIDATES = 320
_RETUNE_GROWTH, _CHOICE_GROWTH, _ROUND_GROWTH = 1.25, 1.7, 8
_CHEAP_TO_TUNE = 40
_ROUGHLY_KNOWN = 0.25
_CHECKED_SHARE = 0.02  # the checks reach the modes that hold this much of the answer
_FAR_MARGIN = 2.5  # how much farther than the near checks one input may go
_MOST_FOLLOWED, _SLOPE_STEP, _PAST_BOUNDARY = 3, 0.1, 0.3
_RECENT, _MOST_INFLATION = 10, 3.0
_DEEPEST = 3.0
_SEARCH_RADII = (5.0, 7.0, 10.0)
_BLACK_BOX_LANES = 64

_score = jax.jit(Surface.score)


class Design(NamedTuple):
    """The calls so far, a row for each."""

    u: Any
    x: Any
    g: Any


def evaluate(surface: Surface, u: np.ndarray, lanes: int = _BLACK_BOX_LANES) -> np.ndarray:
    """g at each row of ``u``. Only a black box can skip the lanes that pad a batch."""
    lanes, values = lanes if surface.is_black_box else 1, []
    for rows in np.split(u, range(lanes, len(u), lanes)):
        columns = np.resize(rows, (lanes, u.shape[1])).T.astype(jnp.result_type(float))
        values.append(np.asarray(_score(surface, columns, np.arange(lanes) < len(rows)), float))
    return np.concatenate(values)[: len(u)]


class Learner:
    """Refines a surrogate of g until its doubt is below ``goal`` and it has passed its checks.

    Attributes
    ----------
    checks
        The calls spent on checks.
    passed
        Whether the last check met no failure where the surrogate was safe; None before the first.
    is_settled
        Whether it reached its goal and passed its checks.
    """

    process: Process
    population: Population

    def __init__(
        self, surface: Surface, rng: np.random.Generator, batch: int, old: Design | None
    ) -> None:
        self.surface, self.rng, self.batch = surface, rng, batch
        self.space, inputs = Space.of(surface.joint), len(surface.joint.layout.names)
        empty = Design(np.zeros((0, surface.dimension)), np.zeros((0, inputs)), np.zeros(0))
        self.design = empty if old is None else Design(*(np.asarray(part, float) for part in old))
        self.checks, self.is_settled = 0, False
        self.passed: bool | None = None
        self._values = np.nan_to_num(self.design.g, nan=0.0, posinf=np.inf, neginf=-np.inf)
        self._surprises: list[float] = []
        self._form: Form | None = None
        self._tuned_at = self._chosen_at = self._left = 0

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.design.g)

    @property
    def has_failed(self) -> bool:
        """Whether g itself has been seen to fail."""
        return bool((self.design.g <= 0).any())

    def learn(self, goal: float, calls: int) -> None:
        """Go on for at most ``calls`` calls, which must be 1 or more."""
        dimension, self._left = self.space.dimension, calls
        if not self.size:
            points = self._apart(_FIRST_RADIUS * self._directions(), max(dimension + 3, 7))
            self._call(np.vstack([np.zeros(dimension), points])[: self._whole(len(points))])
        self._update()
        first_checks = 2 * dimension, 2 * dimension + 4
        searches, rechecked, searched_at = list(_SEARCH_RADII), False, self.size
        while self._left and watch.remaining() > 0 and not self._mostly_nan():
            doubt = self.population.doubt
            watch.phase(f"learning g: {self.size} points, error {doubt:.1%}")
            tried = self.has_failed and len(self._surprises) >= 4 + dimension // 2
            if not self.has_failed and self.size >= searched_at + 2 * dimension + 12:
                if not searches:
                    break
                self._call(searches.pop(0) * _axes(dimension)[: self._left])
                searched_at = self.size
                self._update(afresh=True)
            elif tried and self.passed is None and doubt <= max(goal, _ROUGHLY_KNOWN):
                self._check(_axes(dimension), *(min(n, -(-calls // 6)) for n in first_checks))
            elif tried and doubt <= goal and rechecked:
                self.is_settled = True
                break
            elif tried and doubt <= (goal if self.passed else max(goal, _ROUGHLY_KNOWN / 2)):
                self._check(self._directions(), min(4 + dimension // 2, -(-calls // 8)), 0)
                rechecked = bool(self.passed)
            else:
                self._refine(goal)
                self._update()

    def predict(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The surrogate's mean and standard deviation. It fails where an input is NaN."""
        points = self.space.at(u)
        mean, std = self.process.marginals(np.nan_to_num(points))
        return np.where(np.isnan(points).any(axis=1), -np.inf, mean), self._inflated(mean, std)

    def _inflated(self, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        """``std``, raised by as much as the latest predictions missed.

        Those were near the boundary, so far from it the margin shrinks by a sum and not a factor.
        """
        recent = np.square(self._surprises[-_RECENT:] or [0])
        factor = np.clip(np.sqrt(recent.mean()), 1, _MOST_INFLATION)
        margin = np.maximum(np.abs(mean) / std, 1e-12)
        return std * margin / np.maximum(margin / factor, margin - 2 * (1 - 1 / factor))

    def _mostly_nan(self) -> bool:
        return bool(np.isnan(self.design.g).sum() > 5 + self.size // 5)

    def _whole(self, count: int) -> int:
        """``count`` rounded up to whole batches, which cost no more time, within the budget."""
        return min(-(-count // self.batch) * self.batch, self._left)

    def _directions(self) -> np.ndarray:
        u = self.rng.standard_normal((512 + 4 * self.batch, self.space.dimension))
        return u / np.linalg.norm(u, axis=1, keepdims=True)

    def _apart(self, u: np.ndarray, count: int) -> np.ndarray:
        """Some rows of ``u``, far from the points so far and from each other."""
        taken = np.vstack([np.zeros(u.shape[1]), self.space.of_inputs(self.design.x)])
        chosen = farthest(np.nan_to_num(self.space.at(u)), np.nan_to_num(taken), self._whole(count))
        return u[list(dict.fromkeys(chosen))]

    def _call(self, u: np.ndarray, guess: Any = np.nan) -> np.ndarray:
        """g at ``u``. For the surrogate, ``guess`` stands in for NaN, so that it asks no more."""
        g = evaluate(self.surface, u, max(_BLACK_BOX_LANES, self.batch))
        new = Design(u, physical(self.surface.joint, u), g)
        self.design = Design(*map(np.concatenate, zip(self.design, new, strict=True)))
        self._values = np.append(self._values, np.where(np.isnan(g), guess, g))
        self._left -= len(u)
        return g

    def _update(self, afresh: bool = False) -> None:
        points, known = self.space.of_inputs(self.design.x), ~np.isnan(self._values)
        points, g = np.nan_to_num(points[known]), _tamed(self._values[known])
        if not len(g):
            points, g = np.zeros((1, self.space.dimension)), np.zeros(1)
        afresh |= self.size >= _CHOICE_GROWTH * self._chosen_at
        startled = abs(self._surprises[-1]) > 5 if self._surprises else False
        if afresh or startled or self._form is None or self.size >= _RETUNE_GROWTH * self._tuned_at:
            self._form = choose_form(points, g, self._form, afresh)
            self._tuned_at, self._chosen_at = self.size, self.size if afresh else self._chosen_at
        self.process = Process(self._form, points, g)
        old = self.population.proposal if hasattr(self, "population") else None
        self.population = populate(self.predict, self.rng, self.space.dimension, old)

    def _check(self, near: np.ndarray, near_count: int, far_count: int) -> None:
        """Call g where the surrogate is safe, away from the boundary that it knows.

        The ``near`` directions go as far out as a mode that matters could lie. A steep mode shows
        only where it fails, which few directions do at that radius, so other calls go twice as far.
        """
        log_value = self.population.log_value
        radius = index_of(log_value + math.log(_CHECKED_SHARE))
        far = max(2 * index_of(log_value) + 2, radius) * self._directions()
        far = np.clip(far, -radius - _FAR_MARGIN, radius + _FAR_MARGIN)
        self.passed, refit = True, self.size <= _CHEAP_TO_TUNE
        for u, count in [(radius * near, near_count), (far, far_count)]:
            safe = self.predict(u)[0] > 0
            if not (count and self._left and safe.any()):
                continue
            u, is_far = self._apart(u[safe], count), u is far
            mean, std = self.predict(u)
            g = self._call(u)
            self.checks += len(u)
            missed = (g <= 0) & (mean > 2 * std)
            rows = np.arange(self.size - len(u), self.size)
            if is_far:
                missed = g <= 0
                followed = np.flatnonzero(missed)[:_MOST_FOLLOWED]
                missed[followed] = self._lead_inside(u[followed], g[followed], radius)
                # The shape of g out there is of no use, unless it points to a failure.
                self._values[rows[~missed]] = np.nan
            else:
                refit |= (np.abs(self.process.form.warp(g) - mean) > 3 * std).any()
            self.passed &= not missed.any()
        self._update(afresh=bool(refit) or not self.passed)

    def _lead_inside(self, u: np.ndarray, g: np.ndarray, radius: float) -> np.ndarray:
        """Whether the failure at each row may reach within ``radius``. If so, call g there."""
        count, dimension = u.shape
        if not 0 < count * (dimension + 1) <= self._left:
            return np.ones(count, bool)
        steps = (u[:, None] + _SLOPE_STEP * np.eye(dimension)).reshape(-1, dimension)
        slopes = (self._call(steps).reshape(u.shape) - g[:, None]) / _SLOPE_STEP
        self._values[-len(steps) :] = np.nan
        self.checks += len(steps)
        steepness = np.linalg.norm(slopes, axis=1)
        normals = -slopes / steepness[:, None]
        indices = (normals * u).sum(axis=1) + g / steepness
        if (near := (indices > 0) & (indices < radius)).any():
            # Failures on one flat face all lead to the same point.
            inside = ((indices + _PAST_BOUNDARY)[:, None] * normals)[near]
            self._call(inside[np.sort(np.unique(inside.round(6), axis=0, return_index=True)[1])])
        return ~(indices >= radius)

    def _refine(self, goal: float) -> None:
        """Call g at the points that would most lessen the probability that is misjudged."""
        drawn = self.population
        rows, counts = np.unique(
            resample(self.rng, drawn.log_misjudged, _CANDIDATES + self.batch), return_counts=True
        )
        reach = np.linalg.norm(self.design.u[~np.isnan(self._values)], axis=1).max(initial=0)
        reach = min(reach + _STRIDE, _FARTHEST + math.sqrt(self.space.dimension))
        u = drawn.u[rows] / np.maximum(np.linalg.norm(drawn.u[rows], axis=1) / reach, 1)[:, None]
        points = np.nan_to_num(self.space.at(u))
        mean, covariance = self.process.mean(points), self.process.covariance(points)
        least = 1e-12 * max(covariance.diagonal().max(), drawn.std.min() ** 2)

        def std() -> np.ndarray:
            return np.sqrt(np.maximum(covariance.diagonal(), least))

        def log_risk() -> np.ndarray:
            return scipy.special.log_ndtr(-np.abs(mean) / self._inflated(mean, std()))

        at_first, free = log_risk(), np.ones(len(u), bool)
        stop = self.size + self._whole(max(self.size // _ROUND_GROWTH, 2))
        while self.size < stop and free.any() and watch.remaining() > 0:
            chosen, effects = [], []
            for _ in range(min(self.batch, stop - self.size, free.sum())):
                mass = counts * np.exp(np.minimum(log_risk() - at_first, 2))
                shared = np.minimum((covariance / np.outer(std(), std())) ** 2, 1)
                best = int(np.where(free, mass @ (1 - np.sqrt(1 - shared)), -1).argmax())
                effect = np.clip(covariance[best] / std()[best], -std(), std())
                effect[best], free[best] = std()[best], False
                covariance -= np.outer(effect, effect)
                chosen.append(best)
                effects.append(effect)
            knee = self.process.form.knee
            guess = mean[chosen] if knee == np.inf else knee * np.sinh(mean[chosen] / knee)
            seen = self.process.form.warp(self._call(u[chosen], guess))
            for best, effect, value in zip(chosen, effects, seen, strict=True):
                if np.isfinite(value):
                    self._surprises.append((value - mean[best]) / effect[best])
                    mean += self._surprises[-1] * effect
            left = counts @ np.exp(np.minimum(log_risk() - at_first, 2)) / counts.sum()
            if goal < drawn.doubt < goal * 0.7 / left:
                break


def _tamed(g: np.ndarray) -> np.ndarray:
    """``g`` with no infinity, and no failure far deeper than the safe values are high."""
    finite = g[np.isfinite(g)]
    top = finite.max(initial=0) or np.abs(finite).max(initial=0) or 1.0
    return np.clip(
        g, -_DEEPEST * top if 4 * (g > 0).sum() > len(g) else finite.min(initial=-top), top
    )


def _axes(dimension: int) -> np.ndarray:
    """Both ways along each axis, since many a way to fail is one input's alone."""
    return np.vstack([np.eye(dimension), -np.eye(dimension)])
