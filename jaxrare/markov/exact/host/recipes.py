"""Each measure as the states that it needs and the stages that give its value."""

from typing import NamedTuple

import numpy as np

from jaxrare.markov.exact.host.space import Space
from jaxrare.markov.exact.host.stages import Jump, Settle, Stage, Wait
from jaxrare.markov.exact.host.unbounded import Forever, LongRun
from jaxrare.markov.exact.host.views import ChainView, Stops, reward_view
from jaxrare.markov.exact.solvers import graph
from jaxrare.markov.model import question
from jaxrare.markov.model.question import Measure

_STATES_AT_ONCE = 2**15


class Recipe(NamedTuple):
    """Stages in the order of time, and the values at the end of the last.

    ``times`` names the field of the measure that is each stage's time, if one is. If the final
    values are the ``reward``, its slopes are theirs.
    """

    stages: list[Stage]
    final: np.ndarray
    times: tuple[str | None, ...] = ()
    final_is_reward: bool = False


def stops(measure: Measure, view: ChainView) -> Stops | None:
    """Where the search for a measure's states may stop."""
    everywhere = question.Unavailability | question.LongRunReward
    everywhere |= question.CumulativeReward | question.InstantReward
    if isinstance(measure, everywhere) or (measure.over and measure.over.states):
        return None
    return lambda codes, initial: _ends(measure, view.marks(codes), initial)


def _ends(measure: Measure, marks: tuple[np.ndarray, ...], initial: np.ndarray) -> np.ndarray:
    failed, regenerates, active = marks
    match measure:
        case question.HittingProbability():
            return failed | ~active | (regenerates & ~initial)
        case question.NextFailure():
            return ~initial
        case question.Until() if measure.start > 0:
            return ~active
        case question.Until() | question.Unreliability():
            return failed | ~active
        case question.MeanTimeToFailure() | question.RewardToFailure():
            return failed
    return np.zeros_like(failed)


class Labelled:
    """A space with what a measure needs to know of its states.

    ``starts`` are those that it is asked of, and ``needed`` those that a path from one may pass.
    """

    def __init__(self, measure: Measure, view: ChainView, space: Space) -> None:
        self.view, self.space = view, space
        runs = np.array_split(space.codes, -(-space.size // _STATES_AT_ONCE))
        self.failed, self.regenerates, self.active = marks = tuple(
            map(np.concatenate, zip(*map(view.marks, runs), strict=True))
        )
        self.starts = np.arange(space.size) < space.roots
        if measure.over and (select := measure.over.states):
            self.starts = np.concatenate([select(view.states(run)) for run in runs])
        self.needed = space.expanded & ~_ends(measure, marks, self.starts)
        # A space that was explored for other measures too may hold more than this one needs.
        if np.any(self.needed != space.expanded) or not self.starts[: space.roots].all():
            self.needed &= graph.reachable(space.rates, self.needed, self.starts)
        self.reward: np.ndarray = np.broadcast_to(1.0, space.size)
        if isinstance(measure, question.RewardMeasure):
            rates = reward_view(measure.reward).rates
            self.reward = np.concatenate([rates(view.states(run)) for run in runs])
            self.reward[~self.needed] = 0
            if (wrong := ~((self.reward >= 0) & (self.reward < np.inf))).any():
                state = view.states(space.codes[wrong][:1])[0].tolist()
                raise ValueError(
                    f"In state {state}, a reward is negative or not finite. To ask for a profit, "
                    "ask for income and cost apart."
                )

    def recipe(self, measure: Measure, beyond: float) -> Recipe:
        """The stages of a measure at one time, if the states cut off have the value ``beyond``."""
        space, live, failed = self.space, self.needed, self.failed
        up, zeros = live & ~failed, np.zeros(space.size)
        goal = np.where(space.cut_off, beyond, failed)
        match measure:
            case question.HittingProbability():
                # The first transition leaves the initial state even if that regenerates.
                return Recipe(
                    [Jump(space, live, False), Forever(space, live & ~self.regenerates)], goal
                )
            case question.NextFailure():
                return Recipe([Jump(space, live)], goal)
            case question.Unreliability():
                return Recipe([Wait(space, up, float(measure.time))], goal, ("time",))
            case question.Until():
                return self._until(measure, beyond)
            case question.MeanTimeToFailure() | question.RewardToFailure():
                return Recipe([Forever(space, up, self.reward)], zeros)
            case question.Unavailability():
                return Recipe([LongRun(space, live)], failed.astype(float))
            case question.LongRunReward():
                return Recipe([LongRun(space, live)], self.reward, final_is_reward=True)
            case question.CumulativeReward():
                wait = Wait(space, live, float(measure.time), self.reward, False)
                return Recipe([wait], zeros, ("time",))
            case question.InstantReward():
                wait = Wait(space, live, float(measure.time), None, False)
                return Recipe([wait], self.reward, ("time",), final_is_reward=True)
        raise TypeError(f"Exact cannot answer {type(measure).__name__}.")

    def _until(self, measure: question.Until, beyond: float) -> Recipe:
        space, live, start = self.space, self.needed, float(measure.start)
        final = np.where(space.cut_off, beyond, self.failed != measure.negated)
        up = live & ~self.failed
        last = Forever(space, up) if measure.time is None else Wait(space, up, float(measure.time))
        if start == 0:
            return Recipe([last], final, ("time",))
        # A path that is inactive before the interval has lost, even in a failed state.
        lost = Settle(space, self.active | space.cut_off, float(measure.negated))
        if space.continuous:
            return Recipe([Wait(space, live, start), lost, last], final, ("start", None, "time"))
        return Recipe([Wait(space, live, start - 1), lost, Jump(space, live), last], final)
