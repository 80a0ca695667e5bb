"""How long the aggregated chains take to forget their start."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrare.markov.kernels.splitting.steps import TimedGoal
from jaxrare.markov.planning.aggregation.aggregated import lengths
from jaxrare.markov.planning.aggregation.branches import Branches

SETTLED = 1e-3
"""The chain has forgotten its start once a measure stays within this share of its limit."""

# The aggregated chains may forget sooner than the chain itself.
_MARGIN, _SLOWEST_REPAIRS = 1.3, 7
_MOST_EARLY_FAILURES = 0.3
# The future is looked at on scales this far apart, up to this many lifetimes or fastest jumps.
_SCALE_RATIO, _LIFETIMES, _MOST_JUMPS = 30, 3, 1e11


class Settling(NamedTuple):
    """The time, the mean part of it that an early failure cuts off, and values on the way there."""

    length: float
    early: float
    values: np.ndarray  # [goal, cell, point], with the points at ``unit`` times ``lengths()``
    unit: float


def find_settling(
    branches: Branches, goals: tuple[TimedGoal, ...], most: float, horizon: float | None
) -> Settling | None:
    """None if it takes longer than ``most``. Nothing beyond ``horizon`` matters to the answer.

    With None, even what lies past the lifetime counts: other numbers may bring it nearer.
    """
    unit, length, is_lifetime = 1 / (8 * branches.fastest), np.inf, "density" in goals
    limit, columns, times, failures = branches.long_run(goals[-1]), [], [], []
    steady = _steady_hazards(branches, limit.sum(), unit, horizon) if is_lifetime else None
    for point, values in zip(lengths(), branches.timed_values(goals, unit, False), strict=False):
        columns.append(values)
        times.append(point * unit)
        start = values[0, branches.starts]
        failures.append(start.sum() * is_lifetime)
        is_steady = next(steady) if steady else _is_near(start, limit)
        if not (is_steady and point):
            length = np.inf
        elif length == np.inf:
            length = max(_MARGIN * times[-1], _SLOWEST_REPAIRS * branches.slowest)
        if failures[-1] > _MOST_EARLY_FAILURES or min(length, times[-1]) > most:
            return None
        if times[-1] >= length:
            early = np.trapezoid(failures, times) / failures[-1] if failures[-1] else 0.0
            return Settling(times[-1], early, np.stack(columns, 2)[:-1], unit)
    return None


def _steady_hazards(
    branches: Branches, mean_hazard: float, unit: float, horizon: float | None
) -> Iterator[bool]:
    """At each time, whether the hazard rates now are those of the future, near and far.

    A rate that has stopped changing proves nothing: units that are never repaired may yet wear out.
    """
    farthest = _MOST_JUMPS / branches.fastest
    if horizon is not None:
        farthest = min(farthest, horizon, _LIFETIMES / max(mean_hazard, 1e-300))
    count = max(int(np.log(farthest * branches.fastest) / np.log(_SCALE_RATIO)), 1)
    scales = [0.0, *(farthest / _SCALE_RATIO**power for power in range(count))]
    return (_is_near(rates[1:], rates[0]) for rates in branches.hazards(scales, unit))


def _is_near(values: np.ndarray, reference: np.ndarray) -> bool:
    return bool(np.abs(values - reference).sum(axis=-1).max() < SETTLED * reference.sum())
