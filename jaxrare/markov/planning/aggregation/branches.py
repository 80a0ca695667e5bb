"""The pilot of splitting: an aggregated chain for each branch of ``failed``."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxrare.core import TracedFunction
from jaxrare.core.engine import watch
from jaxrare.markov.kernels.regenerative import Goal
from jaxrare.markov.kernels.splitting.cells import Aggregation
from jaxrare.markov.kernels.splitting.steps import TimedGoal
from jaxrare.markov.model.chain import Chain
from jaxrare.markov.planning.aggregation.aggregated import AggregatedChain
from jaxrare.markov.planning.aggregation.candidates import (
    candidates,
    find_branches,
    relevant_entries,
)
from jaxrare.markov.planning.aggregation.moves import Expander
from jaxrare.markov.planning.aggregation.pilot import Cells, estimate_chain
from jaxrare.markov.planning.aggregation.survey import Survey, plain_pilot, survey

# The pilot's work in nominal microseconds, and the cells of all branches together.
_WORK, _FEWEST_CELLS, _MOST_CELLS, _CELLS_OF_A_BRANCH = 1e6, 2000, 6000, 256
# Factoring an aggregated chain costs about the cube of its widest layer.
_WIDEST_LAYER = 800


class Branches(NamedTuple):
    """The branches that can fail. Their cells are numbered one branch after another.

    ``partial`` says that a branch may fail in a way that the pilot could not reach.
    """

    aggregation: Any
    chains: list[AggregatedChain]
    keys: np.ndarray
    states: np.ndarray  # one of each cell
    targets: np.ndarray  # [cell, slot], a cell, or -1 for a counted failure and -2 for another end
    partial: bool
    rate: float  # jumps in a unit of time
    short_cycles: float  # the share of cycles that are
    slowest: float  # the longest mean time of a repair
    microseconds: float  # of a step on the device

    @property
    def starts(self) -> np.ndarray:
        """The cell of the initial state in each branch."""
        return np.cumsum([0] + [len(chain.failed) for chain in self.chains[:-1]])

    @property
    def fastest(self) -> float:
        """The highest rate out of a cell."""
        return max(chain.rates.sum(axis=1).max() for chain in self.chains)

    def cycle_values(self, goals: tuple[Goal, ...]) -> tuple[np.ndarray, float]:
        """``[goal, cell]``, and about how many steps a path takes under that importance."""
        rows, steps = [], 0.0
        for goal in goals:
            values = [chain.cycle_values(goal) for chain in self.chains]
            for chain, value in zip(self.chains, values, strict=True):
                visits = chain.visits(absorbing=goal in ("failure", "uptime"))
                steps = max(steps, visits @ value / max(value[0], 1e-300))
            # Every branch has its own estimate of all the time, but only its share of failure.
            rows.append(
                np.concatenate(values) / (len(values) if goal in ("uptime", "cycle") else 1)
            )
        return np.stack(rows), steps

    def long_run(self, goal: TimedGoal) -> np.ndarray:
        """Each branch's limit."""
        return np.array([chain.long_run(goal) for chain in self.chains])

    def timed_values(
        self, goals: tuple[TimedGoal, ...], unit: float, discrete: bool
    ) -> Iterator[np.ndarray]:
        """As :meth:`AggregatedChain.timed_values`, but ``[goal, cell]``."""
        return (values.T for values in self._joined().timed_values(goals, unit, discrete))

    def hazards(self, scales: list[float], unit: float) -> Iterator[np.ndarray]:
        """``[scale, branch]`` at the same times: the mean hazard rate over each scale to come."""
        joined, start = self._joined(), np.zeros(len(self.keys))
        ahead = np.stack([joined.discounted("density", scale) for scale in scales], axis=1)
        start[self.starts] = 1
        for distribution in joined.distributions(start, unit):
            failures, time = np.add.reduceat(ahead * distribution, self.starts, axis=2)
            yield failures / np.maximum(time, 1e-300)

    def _joined(self) -> AggregatedChain:
        rates, *flags = zip(*self.chains, strict=True)
        return AggregatedChain(sparse.block_diag(rates, "csr"), *map(np.concatenate, flags))


def find_aggregated(
    chain: Chain, score: TracedFunction | None, through_failure: bool, rng: np.random.Generator
) -> Branches:
    """Survey a concrete chain, and estimate the finest aggregated chains that fit the budget."""
    expand = Expander(chain, score)
    seen = survey(expand, through_failure, rng)
    branches = find_branches(seen, chain.slots)
    width, effort = max(map(len, branches)), _WORK / expand.microseconds
    budget = int(np.clip(effort / 10, _FEWEST_CELLS, _MOST_CELLS)) // len(branches)
    found, chains, partial, relevant = (
        [],
        [],
        seen.has_hidden_branch,
        np.zeros(chain.initial.size, bool),
    )
    watch.phase("estimating the aggregated chains")
    for members in branches:
        padded = np.resize(members, width)
        cells = _finest(expand, seen, padded, through_failure, max(budget, _CELLS_OF_A_BRANCH), rng)
        aggregated = estimate_chain(cells, effort / len(branches), rng)
        if aggregated.counted.any():
            found.append(cells)
            chains.append(aggregated)
            relevant |= relevant_entries(seen, members)
        else:
            partial |= cells.truncated or not cells.aggregation.words.all()
    if not found:
        return Branches(None, [], np.zeros(0), expand.initial, np.zeros(0), partial, 1, 1, 0, 1)
    firsts = np.cumsum([0] + [len(each.failed) for each in chains])
    states, targets = map(np.concatenate, zip(*map(_sketch, found, chains, firsts), strict=True))
    repairs = seen.log_first_back[relevant & (seen.log_first_back > -600)]
    return Branches(
        jax.tree.map(lambda *parts: np.concatenate(parts), *(x.aggregation for x in found)),
        chains,
        np.concatenate([x.keys[: len(y.failed), 0] for x, y in zip(found, chains, strict=True)]),
        states.reshape(-1, *chain.initial.shape),
        targets,
        partial,
        *plain_pilot(expand, rng),
        float(np.exp(-repairs).max(initial=0)),
        1 + chain.slots * len(found) * (0.03 + chain.initial.size / 1000),
    )


def _sketch(cells: Cells, chain: AggregatedChain, first: int) -> tuple[np.ndarray, np.ndarray]:
    """A state of each cell with its successors, from which other numbers get their importance."""
    size = len(chain.failed)
    sources = cells.open[cells.open < size]
    sources = sources[~chain.counted[sources]]
    moves, cell, target = cells.follow(cells.states[sources], sources)
    ends = np.select([chain.counted, chain.regenerates], [-1, -2], first + np.arange(size))
    targets = np.full((size, cells.expand.chain.slots), -2)
    targets[cell[moves.row], moves.slot] = np.append(ends, -2)[np.where(target < size, target, -1)]
    states = np.repeat(cells.states[:1], size, axis=0)
    states[sources] = cells.states[sources]
    return states, targets


def _finest(
    expand: Expander,
    seen: Survey,
    members: np.ndarray,
    through_failure: bool,
    budget: int,
    rng: np.random.Generator,
) -> Cells:
    """The first candidate whose working cells fit. Those beyond failure get what room is left."""
    aggregation: Aggregation
    for aggregation in candidates(seen, members, expand.score is not None, rng):
        most = budget if aggregation.words.any() else _MOST_CELLS
        cells = Cells(expand, aggregation, through_failure, most, _WIDEST_LAYER)
        cells.discover(beyond_failure=False)
        if not cells.truncated:
            break
    cells.make_room(most // 2 * through_failure)
    return cells
