"""Learn a proposal in rounds: search, fit, and measure what it misses, until that is negligible."""

import functools
import time
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from jaxrare.core.engine import watch
from jaxrare.structural.model.arrays import backend, repeat, when
from jaxrare.structural.model.surface import Surface
from jaxrare.structural.planning.proposal.branches import with_branches
from jaxrare.structural.planning.proposal.clusters import FEW_INPUTS, clusters
from jaxrare.structural.planning.proposal.explorer import Explorer
from jaxrare.structural.planning.proposal.modes import Modes
from jaxrare.structural.planning.proposal.remainder import POPULATIONS, Remainder, measure
from jaxrare.structural.planning.proposal.sweep import horizon, sweep
from jaxrare.structural.planning.proposal.walkers import Region

_FITTING_STEPS = 4
_CLEAN_PILOTS = 3
# A weight is large if it passes this many times the mean weight of a failure.
_LARGE = 20.0
# A run draws weights of up to this many times the mean often enough to weigh them.
_DRAWN = 2000.0


class Proposal(NamedTuple):
    """Modes, what a short run from them gave, and what the pilot found that they seldom draw."""

    modes: Modes
    log_value: Any
    rel_variance: Any  # of one weight
    log_masses: Any  # of the remainder's points, a row for each population
    log_weights: Any  # of the same points
    calls: Any

    def padded(self, slots: int) -> Self:
        """With that many slots for modes."""
        return self._replace(modes=self.modes.padded(slots))

    def log_remainder(self, log_limit: Any = -np.inf) -> Any:
        """The probability of the remainder where the log weights pass ``log_limit``."""
        xp = backend(self, log_limit)
        share = (self.log_weights > log_limit).sum(axis=1, dtype=self.log_masses.dtype)
        return (self.log_masses.max(axis=1) + xp.log(share)).max()

    def added_variance(self, log_limit: Any = -np.inf) -> Any:
        """What that part of the remainder would add to ``rel_variance``, in a run that draws it."""
        xp = backend(self, log_limit)
        log_moments = xp.minimum(self.log_masses + self.log_weights - 2 * self.log_value, 50)
        counted = (self.log_masses > -np.inf) & (self.log_weights > log_limit)
        return xp.where(counted, xp.exp(log_moments), 0).sum(axis=1).max()


class _Fit(NamedTuple):
    modes: Modes
    log_value: Any
    rel_variance: Any
    failures: Any  # draws, resampled by their weights
    steps: Any


class _Round(NamedTuple):
    proposal: Proposal
    witnesses: Any  # the remainder's points
    log_limit: Any
    index: Any
    owed: Any  # the pilots that have yet to find nothing


@np.errstate(all="ignore")
def learn(xp: Any, surface: Surface, start: Modes, key: Array, slots: int) -> Proposal:
    """A proposal of at most ``slots`` modes. Those of ``start`` may be for other numbers."""
    explorer, began = Explorer.build(xp, surface, key), time.monotonic()
    half, number = explorer.effort.starts // 2, explorer.number

    def improve(last: _Round) -> _Round:
        here, first = explorer.fold(last.index), last.index == 0
        modes, log_masses = last.proposal.modes, last.proposal.log_masses.ravel()
        alive, warm = log_masses > -np.inf, np.arange(half) % len(modes.masses)
        met = xp.argsort(~alive, stable=True)[np.arange(half) * alive.sum() // half]
        hints = xp.where(first, modes.centres[:, warm], last.witnesses[:, met])
        hinted = xp.where(first, (modes.masses[warm] > 0) & (np.arange(half) == warm), alive[met])
        watch.phase("searching for failure modes")
        modes, searched = sweep(here.fold(0), modes, slots, hints, hinted, first)

        def fit_the_rest() -> tuple[Modes, Any]:
            # Walkers that may go anywhere find a rough centre again, with less noise.
            free = (last.index % 2 == 0) & (surface.dimension > FEW_INPUTS)
            allowed = region._replace(log_limit=xp.where(free, -np.inf, region.log_limit))
            fits, calls = clusters(here.fold(1), allowed, rest, last.proposal.log_value)
            return functools.reduce(lambda old, new: old.joined(new, slots)[0], fits, modes), calls

        region = Region(modes.mixture(), last.log_limit, horizon(modes) + 2)
        left = region.holds(last.witnesses) & alive
        rest = Remainder(last.witnesses, xp.where(left, log_masses, -np.inf))
        unexplained = left.sum() > 0.1 * explorer.effort.walkers
        modes, clustered = when(xp, unexplained, fit_the_rest, (modes, number(0)))
        modes, log_value, rel_variance, failures, steps = _fit(here.fold(2), modes, slots)

        # A flat surface's weights have a variance of about 1.3 β. More is no excuse.
        typical = 1 + xp.minimum(rel_variance, 2 + 2 * modes.reach)
        # The wide component alone gives bounded but poor weights in few dimensions.
        typical = xp.where(first & (rel_variance > 8 + 4 * modes.reach), 1, typical)
        log_limit = number(log_value + xp.log(_LARGE * typical))
        region = Region(modes.mixture(), log_limit, horizon(modes) + 2)
        watch.phase("measuring what the plan misses")
        remainder, measured = measure(here.fold(3), region, failures, log_value, last.index < 2)
        proposal = Proposal(
            modes,
            log_value,
            rel_variance,
            number(remainder.log_masses.reshape(POPULATIONS, -1)),
            number(region.mixture.log_ratio(remainder.u).reshape(POPULATIONS, -1)),
            last.proposal.calls
            + searched
            + clustered
            + number(steps * explorer.effort.draws)
            + measured,
        )
        # What two rounds did not fit is the tail of a known mode, unless a run would not draw it.
        log_drawn = xp.where(last.index < 2, -np.inf, log_value + np.log(_DRAWN))
        missed = proposal.added_variance(log_drawn) > 1 + modes.reach / 3
        # Where one mode was hidden others may be, and a single pilot can lose one by chance.
        owed = xp.where(missed, _CLEAN_PILOTS, last.owed - 1).astype(np.int32)
        return _Round(proposal, remainder.u, log_limit, last.index + 1, owed)

    def going(last: _Round) -> Any:
        in_time = watch.remaining() > 2 * (time.monotonic() - began)
        return (last.index == 0) | (
            (last.owed > 0) & in_time & (last.index < explorer.effort.rounds)
        )

    nothing = number(np.full((POPULATIONS, explorer.effort.walkers), -np.inf))
    watch.phase("reading the branches of g")
    start, calls = with_branches(explorer.fold(-2), start.heaviest(slots), slots)
    blank = Proposal(start, number(0), number(0), nothing, nothing, calls)
    witnesses = xp.zeros((surface.dimension, nothing.size), nothing.dtype)
    return repeat(
        xp, going, improve, _Round(blank, witnesses, number(0), np.int32(0), np.int32(1))
    ).proposal


def _fit(explorer: Explorer, modes: Modes, slots: int) -> _Fit:
    """Steps of weighted EM on the mixture's own draws."""
    xp, size, number = explorer.xp, explorer.effort.draws, explorer.number
    lanes = explorer.effort.walkers

    def step(last: _Fit) -> _Fit:
        modes, index = last.modes, last.steps
        mixture, evenly = modes.mixture(), number((np.arange(size) + 0.5) / size)
        u = mixture.place(explorer.fold(index).normals(size), evenly)
        log_weights = xp.where(explorer.values(u) <= 0, mixture.log_ratio(u), -np.inf)
        log_unit = xp.maximum(log_weights.max(), -1e30)
        weights = xp.exp(log_weights - log_unit)
        hit, mean = weights.sum() > 0, xp.maximum(weights.mean(), 1e-30)
        centres, scales, masses, counts = mixture.moved(u, weights / (size * mean))
        masses = _wanted(xp, modes.masses, masses, size * mixture.shares[1:], counts)
        # Many modes leave few draws to each, and their first-order masses are then the better.
        trust = hit * size / (size + 20 * modes.count)
        masses = (modes.masses > 0) * (modes.masses + trust * (masses - modes.masses))
        log_value = xp.where(hit, log_unit + xp.log(mean), -np.inf)
        rel_variance = xp.where(hit, weights.var() / mean**2, np.inf)
        fitted = Modes(centres, scales, masses).heaviest(slots)
        marks = number((np.arange(lanes) + 0.5) / lanes) * weights.sum()
        failures = xp.take(
            u, xp.minimum(xp.searchsorted(weights.cumsum(), marks), size - 1), axis=1
        )
        return _Fit(fitted, number(log_value), number(rel_variance), number(failures), index + 1)

    def going(last: _Fit) -> Any:
        poor = (last.rel_variance > 3 + 2 * last.modes.reach) & (last.rel_variance < np.inf)
        return (last.steps == 0) | (poor & (last.steps < _FITTING_STEPS))

    blank = number(np.zeros((explorer.surface.dimension, lanes)))
    return repeat(xp, going, step, _Fit(modes, number(0), number(0), blank, np.int32(0)))


def _wanted(xp: Any, old: Any, found: Any, draws: Any, effective: Any) -> Any:
    """The masses that serve best as shares: a corner, whose weights are uneven, gets more.

    A mass that rests on few ``effective`` draws is mostly too low, so it may fall only slowly.
    """
    wanted = found * xp.sqrt(xp.maximum(draws / xp.maximum(effective, 1), 1))
    wanted /= xp.maximum(wanted.sum(), 1e-30)
    return xp.maximum(wanted, xp.minimum(old * 6 / (6 + effective), 8 * wanted))
