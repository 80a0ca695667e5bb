"""The stages that have no time bound, with their adjoint equations.

The slope in a rate is the time spent in its source times the gain in value from its move. On a
stiff chain the values all but agree, so they are measured from the state that is busiest.
"""

import dataclasses

import numpy as np

from jaxrare.markov.exact.host.stages import Slopes, Solution, Stage, spread
from jaxrare.markov.exact.solvers import graph
from jaxrare.markov.exact.solvers.linear import solver_for
from jaxrare.markov.exact.solvers.system import SMALLEST, Budget, OutOfRange

# Differences are taken directly if that costs no more than this factor in accuracy.
_LITTLE_CANCELLED = 100


@dataclasses.dataclass(frozen=True)
class Forever(Stage):
    """The path goes on until it leaves the live states, and earns their ``reward`` meanwhile.

    With no reward, a path that never leaves has its later value, which is 0 or 1 in all live
    states alike. With a reward, it has an infinite value.
    """

    reward: np.ndarray | None = None

    def solve(self, later: np.ndarray, wanted: np.ndarray, budget: Budget) -> Solution:
        rates, live = self.space.rates, self.live
        if self.reward is not None:
            endless = graph.reaching(rates, live, self._trapped())
            found = absorbed(self, live & ~endless, later, self.reward, budget)
            return found._replace(values=np.where(endless, np.inf, found.values))
        # The graph alone says where the value is 0 or 1.
        above, below = self.positive(later > 0, False), self.positive(later < 1, True)
        later = np.where(live, ~below, later)
        return absorbed(self, live & above & below, later, 0.0, budget)

    def _trapped(self) -> np.ndarray:
        return ~graph.reaching(self.space.rates, self.live, ~self.live)

    def positive(self, later: np.ndarray, opposite: bool) -> np.ndarray:
        ends = later & ~self.live
        if self.reward is not None:
            ends |= self.live & (self.reward > 0)
        elif (later & self.live).any():
            ends |= self._trapped()
        return super().positive(ends, opposite)


def absorbed(
    stage: Stage, live: np.ndarray, later: np.ndarray, reward: np.ndarray | float, budget: Budget
) -> Solution:
    """The reward until the ``live`` states are left, which is certain, and the later value then."""
    space, outside = stage.space, np.where(live, 0, later)
    if not live.any():
        return Solution(later, 0.0, lambda weights: Slopes(lambda i, j: np.zeros(len(i)), weights))
    solver, source = solver_for(space.rates, live, budget), (reward + space.rates @ outside)[live]
    inside, error = solver.accrued(source)
    values = spread(live, inside, later)

    def pull_back(weights: np.ndarray) -> Slopes:
        times = solver.occupation(weights[live])
        totals, exits = ((space.rates @ (1.0 * to))[live] for to in (np.ones(space.size), ~live))
        visits, offsets, sizes = times * totals, values, inside
        if visits @ sizes > _LITTLE_CANCELLED * (weights[live] @ inside) and len(inside) > 1:
            others = np.arange(len(inside)) != visits.argmax()
            until_busiest = solver_for(space.rates, spread(live, others) > 0, budget)
            level, gained = (
                inside[~others],
                spread(others, until_busiest.accrued(source[others])[0]),
            )
            lost = spread(others, until_busiest.accrued(exits[others])[0]) * level
            offsets, sizes = spread(live, gained - lost, later - level), gained + lost
        times = spread(live, times)
        return Slopes(
            lambda i, j: times[i] * (offsets[j] - offsets[i]),
            np.where(live, 0, weights + times @ space.rates),
            times,
            cancelled=visits @ sizes,
        )

    return Solution(values, error, pull_back)


@dataclasses.dataclass(frozen=True)
class LongRun(Stage):
    """The long-run mean of the later values.

    In a closed class it is their total over a cycle from its busiest state back to that state,
    over the length of the cycle.
    """

    def solve(self, later: np.ndarray, wanted: np.ndarray, budget: Budget) -> Solution:
        space, live = self.space, self.live
        classes = graph.closed_classes(space.rates, ~live)
        recurrent = classes >= 0
        mass = graph.gathered(space.rates, space.rates @ np.ones(space.size))
        bases = graph.heaviest(classes, mass)
        del mass
        away = recurrent.copy()
        away[bases] = False
        solver, from_bases = solver_for(space.rates, away, budget), space.rates[bases]
        earned, error = solver.accrued(later[away])
        elapsed, time_error = solver.accrued(np.ones(len(earned)))
        earned, elapsed = spread(away, earned), spread(away, elapsed)
        lengths = 1 + from_bases @ elapsed
        if lengths.max(initial=0) > 1 / SMALLEST:
            raise OutOfRange
        means = spread(
            recurrent, ((later[bases] + from_bases @ earned) / lengths)[classes[recurrent]]
        )
        if len(bases) == 1:
            before = _certain(np.full(space.size, means[bases[0]]), bases[0])
        else:
            before = absorbed(self, live & ~recurrent, means, 0.0, budget)

        def pull_back(weights: np.ndarray) -> Slopes:
            earlier = before.pull_back(weights)
            in_bases = np.bincount(classes[recurrent], earlier.later[recurrent]) / lengths
            shares = spread(away, solver.occupation((in_bases @ from_bases)[away]))
            shares[bases] = in_bases
            offsets, sizes = earned - means * elapsed, earned + means * elapsed
            return Slopes(
                lambda i, j: earlier.edges(i, j) + shares[i] * (offsets[j] - offsets[i]),
                shares,
                cancelled=earlier.cancelled + shares @ (space.rates @ sizes),
            )

        return Solution(before.values, error + time_error + before.error, pull_back)

    def positive(self, later: np.ndarray, opposite: bool) -> np.ndarray:
        recurrent = graph.closed_classes(self.space.rates, ~self.live) >= 0
        return super().positive(later & recurrent, opposite)


def _certain(values: np.ndarray, base: int) -> Solution:
    """Every path ends in the class of ``base``."""

    def pull_back(weights: np.ndarray) -> Slopes:
        later = np.zeros(len(values))
        later[base] = weights.sum()
        return Slopes(lambda i, j: np.zeros(len(i)), later)

    return Solution(values, 0.0, pull_back)
