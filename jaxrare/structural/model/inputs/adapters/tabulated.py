"""Any SciPy distribution, as a table that JAX can read.

SciPy computes many tails as 1 - F, which ends near 1e-16. A table stops where SciPy's tail no
longer agrees with its own density, and knows how much probability lies beyond.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrare.structural.model.inputs.discrete import Discrete
from jaxrare.structural.model.inputs.marginal import Marginal

_LEAST_TAIL = 1e-300
_TOLERANCE = 1e-8  # of an interpolated quantile, in standard deviations
_MOST_KNOTS = 8192
_SURVEYS, _WIDEST_STEP = 8, 0.5
_REFINEMENTS = 24
_AGREEMENT = 0.02
_CHECKED_BELOW = 1e-5
_MOST_ATOMS = 2**20


class Law(NamedTuple):
    """What SciPy's two kinds of distribution have in common."""

    below: Callable[[Any], Any]
    above: Callable[[Any], Any]
    log_density: Callable[[Any], Any]  # or the log probability of an atom
    quantile: Callable[[Any], Any]
    support: tuple[float, float]
    mean: float
    std: float


class _Axis(NamedTuple):
    """A coordinate y for the support, which is logarithmic at a bound and far from the centre."""

    low: Any
    high: Any
    centre: Any
    width: Any

    def x(self, xp: Any, y: Any) -> Any:
        has_low, has_high = xp.isfinite(self.low), xp.isfinite(self.high)
        low, high = xp.where(has_low, self.low, 0), xp.where(has_high, self.high, 0)
        from_low = has_low & (~has_high | (y < 0))
        outward = xp.where(from_low, y, -y)
        grown = xp.exp(outward)
        gap = xp.where(has_low & has_high, (high - low) * grown / (1 + grown), self.width * grown)
        bounded = xp.where(from_low, low + gap, high - gap)
        return xp.where(has_low | has_high, bounded, self.centre + self.width * xp.sinh(y))

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """log dx/dy."""
        if np.isfinite(self.low) and np.isfinite(self.high):
            return np.log((self.high - self.low) * scipy.special.expit(y) * scipy.special.expit(-y))
        if np.isfinite(self.low) or np.isfinite(self.high):
            return np.log(self.width) + (y if np.isfinite(self.low) else -y)
        return np.log(self.width) + np.logaddexp(y, -y) - math.log(2)

    def is_at_bound(self, y: float) -> bool:
        """Whether x is so near a bound that few of its digits tell them apart."""
        bound = self.low if y < 0 else self.high
        return bool(abs(self.x(np, y) - bound) < 1e-9 * abs(bound))


def _cubic(xp: Any, knots: Any, u: Any) -> Any:
    """Hermite's cubic through the rows u, y and dy/du of ``knots``, and lines past its ends."""
    inside = xp.where(u < knots[0, 0], knots[0, 0], xp.where(u > knots[0, -1], knots[0, -1], u))
    index = xp.maximum(xp.searchsorted(knots[0], inside), 1)
    (u0, y0, slope0), (u1, y1, slope1) = knots[:, index - 1], knots[:, index]
    width = xp.where(u1 > u0, u1 - u0, 1)
    t, rise = (inside - u0) / width, y1 - y0
    bulge = (1 - t) * (slope0 * width - rise) + t * (rise - slope1 * width)
    return y0 + t * (rise + (1 - t) * bulge) + (u - inside) * xp.where(u < inside, slope0, slope1)


class Tabulated(Marginal):
    """``loc + scale * X``, for a continuous X that SciPy describes."""

    knots: Any
    axis: _Axis
    moments: Any
    log_unknown: Array
    loc: Array
    scale: Array

    def from_normal(self, u: Any) -> Array:
        y = _cubic(jnp, jnp.asarray(self.knots), jnp.asarray(u, float))
        # Every branch of the axis is computed, and none may overflow.
        reach = math.log(jnp.finfo(y.dtype).max) - 10
        return self.loc + self.scale * self.axis.x(jnp, jnp.clip(y, -reach, reach))

    @property
    def mean(self) -> Array:
        return self.loc + self.scale * self.moments[0]

    @property
    def std(self) -> Array:
        return self.scale * self.moments[1]

    def _log_unknown(self) -> Array:
        return self.log_unknown


class TabulatedDiscrete(Discrete):
    """A discrete law that SciPy describes."""

    values: Any
    log_masses: Array
    log_unknown: Array

    def _atoms(self) -> tuple[Array, Array]:
        return self.values, self.log_masses

    def _log_unknown(self) -> Array:
        return self.log_unknown


@np.errstate(all="ignore")
def tabulate_continuous(law: Law, loc: Any = 0.0, scale: Any = 1.0) -> Tabulated:
    """The table of ``law``, with more knots wherever its quantile bends or breaks."""
    first, median, third = law.quantile(np.array([0.25, 0.5, 0.75]))
    to_bound = min(abs(median - bound) for bound in law.support)
    axis = _Axis(*law.support, median, to_bound if to_bound < np.inf else third - first)
    y, u = _survey(law, axis)
    (start, noise_below), (stop, noise_above) = (_trusted(law, axis, y, u, s) for s in (-1, 1))
    y, u = y[start : stop + 1], u[start : stop + 1]
    knots, done = _knots(law, axis, y, u), np.zeros(0)
    for _ in range(_REFINEMENTS):
        middle = np.setdiff1d((y[1:] + y[:-1]) / 2, done)
        score = _scores(law, axis, middle)
        after = np.clip(np.searchsorted(knots[1], middle), 1, knots.shape[1] - 1)
        secant = np.diff(knots[1])[after - 1] / np.diff(knots[0])[after - 1]
        rounding = 4 * np.spacing(np.abs(axis.x(np, middle))) / np.exp(axis.log_slope(middle))
        miss = (np.abs(_cubic(np, knots, score) - middle) - rounding) / secant
        noise = np.where(score < 0, noise_below, noise_above) * np.exp(score**2 / 2)
        rough = miss > _TOLERANCE + noise
        if not rough.any() or len(y) + rough.sum() > _MOST_KNOTS:
            break
        y, u = _merged(y, u, middle[rough], score[rough])
        knots, done = _knots(law, axis, y, u), np.append(done, middle)
    tails = law.below(axis.x(np, y[0])), law.above(axis.x(np, y[-1]))
    unknown = sum(t for t, end in zip(tails, y[[0, -1]], strict=True) if not axis.is_at_bound(end))
    moments = np.nan_to_num([law.mean, law.std], nan=np.inf, posinf=np.inf)
    return Tabulated(_padded(knots), axis, moments, np.log(np.float64(unknown)), loc, scale)


def _survey(law: Law, axis: _Axis) -> tuple[np.ndarray, np.ndarray]:
    """A grid of y over the whole support, finer where the probability changes fast, and its u."""
    y = np.sinh(np.linspace(-7.2, 7.2, 577))
    u = _scores(law, axis, y)
    for _ in range(_SURVEYS):
        middle = (y[1:] + y[:-1])[np.abs(np.diff(u)) > _WIDEST_STEP] / 2
        y, u = _merged(y, u, middle, _scores(law, axis, middle))
    return y, u


def _merged(y: Any, u: Any, more_y: Any, more_u: Any) -> tuple[np.ndarray, np.ndarray]:
    y, order = np.unique(np.append(y, more_y), return_index=True)
    return y, np.append(u, more_u)[order]


def _scores(law: Law, axis: _Axis, y: np.ndarray) -> np.ndarray:
    x = axis.x(np, y)
    lower, tail = x < axis.centre, np.zeros_like(y)
    # Some of SciPy's functions refuse an empty array.
    for side, function in [(lower, law.below), (~lower, law.above)]:
        if side.any():
            tail[side] = function(x[side])
    return np.where(lower, 1, -1) * scipy.special.ndtri(np.where(tail > _LEAST_TAIL, tail, 0))


def _trusted(law: Law, axis: _Axis, y: np.ndarray, u: np.ndarray, side: int) -> tuple[int, float]:
    """The last index on this side where SciPy's tail holds, and the size of the tail's errors."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(y)[:, None] / 2
    points = y[:-1, None] + half * (1 + nodes)
    terms = law.log_density(axis.x(np, points)) + axis.log_slope(points) + np.log(half * weights)
    pieces = scipy.special.logsumexp(np.where(terms < np.inf, terms, -np.inf), axis=1)[::-side]
    integral = np.exp(np.logaddexp.accumulate(np.append(-np.inf, pieces)))[::-1]
    index = np.arange(len(y))[::side]
    tail = scipy.special.ndtr(-side * u[index])
    agrees = (tail > _CHECKED_BELOW) | (np.abs(tail / integral - 1) < _AGREEMENT)
    agrees |= side * axis.x(np, y[index]) < side * axis.centre
    end = int(np.argmin(np.append(agrees, False))) - 1
    # Errors of 2% at the end are a hundred times smaller where the tail is a hundred times larger.
    noise = _AGREEMENT * min(tail[end], max(1e-14, 50 * abs(tail - integral)[end]))
    if abs(tail[end] / integral[end] - 1) > _AGREEMENT / 100 and not axis.is_at_bound(
        y[index[end]]
    ):
        end = int(np.argmin(np.append(~(tail < noise * 100 / _AGREEMENT), False)[: end + 2])) - 1
    return int(index[end]), float(noise)


def _knots(law: Law, axis: _Axis, y: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Rows of u, y and dy/du, with the slopes limited so that the cubics increase."""
    rising = np.isfinite(u) & (u > np.append(-np.inf, np.fmax.accumulate(u)[:-1]))
    # In a gap of the support, the knot at its far end must stay too.
    last_of_flat = np.isfinite(u) & ~rising & np.append(rising[1:], False)
    u = np.where(last_of_flat, np.nextafter(np.fmax.accumulate(u), np.inf), u)
    y, u = y[rising | last_of_flat], u[rising | last_of_flat]
    log_density = law.log_density(axis.x(np, y)) + axis.log_slope(y)
    slopes = np.exp(-(u**2) / 2 - math.log(2 * math.pi) / 2 - log_density)
    secants = np.diff(y) / np.diff(u)
    limit = 3 * np.fmin(np.append(secants, np.inf), np.append(np.inf, secants))
    return np.stack([u, y, np.fmin(slopes, limit)])


def _padded(rows: np.ndarray) -> np.ndarray:
    """With the last column repeated up to a power of two, so that few sizes are compiled."""
    extra = (1 << (rows.shape[1] - 1).bit_length()) - rows.shape[1]
    return np.pad(rows, [(0, 0), (0, extra)], mode="edge")


@np.errstate(all="ignore")
def tabulate_discrete(law: Law, values: np.ndarray | None = None) -> TabulatedDiscrete:
    """The atoms of ``law``: at ``values``, or else at whole steps from its median."""
    if values is not None:
        return TabulatedDiscrete(np.sort(values), law.log_density(np.sort(values)), np.log(0.0))
    median, reach = float(law.quantile(0.5)), 32
    while True:
        steps = median + np.arange(-reach, reach)
        steps = steps[(steps >= law.support[0]) & (steps <= law.support[1])]
        log_masses = law.log_density(steps)
        is_open = (steps[[0, -1]] != law.support) & (log_masses[[0, -1]] > math.log(_LEAST_TAIL))
        if not is_open.any() or 2 * reach >= _MOST_ATOMS:
            break
        reach *= 2
    # What lies past an open end is lumped into the last atom.
    rest = np.zeros(2)
    if is_open.any():
        outside = [law.below(steps[0] - 1), law.above(steps[-1])]
        rest = is_open * np.fmax(outside, reach * np.exp(log_masses[[0, -1]]))
    log_masses[[0, -1]] = np.logaddexp(log_masses[[0, -1]], np.log(rest))
    return TabulatedDiscrete(
        steps, log_masses - scipy.special.logsumexp(log_masses), np.log(rest.sum())
    )
