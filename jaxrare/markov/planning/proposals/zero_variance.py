"""Zero-variance proposals on the explored states, and the estimators that use dominant paths."""

import dataclasses
from typing import Any

import numpy as np
import scipy

from jaxrare.markov.kernels.regenerative import Goal
from jaxrare.markov.planning.graph.dominant import Dominance, find_dominance, likeliest_paths
from jaxrare.markov.planning.graph.reduced_graph import (
    ReducedGraph,
    frontier,
    log_sum_by,
    log_visits,
    reduce_graph,
    values,
)
from jaxrare.markov.planning.graph.search import Search
from jaxrare.markov.planning.proposals.proposal import Estimator, Proposal, Proposer
from jaxrare.markov.planning.proposals.tabulate import (
    GraphProposal,
    Stratum,
    dominant_paths,
    removed_cycles,
    split_by_dominance,
    tabulate,
)
from jaxrare.markov.planning.states import expand

# The frontier's worth is unknown, so it gets this share of the paths whatever it seems to be.
_FRONTIER_SHARE = 0.15


class ZeroVariance(Proposer):
    """The proposals of ZVA."""

    def __init__(self, search: Search, estimator: Estimator, refine: bool) -> None:
        super().__init__(search)
        self._estimator, self._refine = estimator, refine

    def __call__(self, goal: Goal, tilt: float | None = None, whole: bool = False) -> Proposal:
        if goal != "failure" or whole:
            return solved_proposal(self.search, goal, tilt)
        return self.search.remember("dominant", self._dominant)

    def _dominant(self) -> Proposal:
        reduced, complete = self.search.reduced("failure"), self.search.graph("failure").complete
        dominance = find_dominance(reduced, frontier_fails=not self._refine)
        if self._refine:
            on_graph, residual = solved_chances(reduced, dominance)
        else:
            on_graph = dominant_chances(reduced, dominance)
        can_fail = on_graph.log_value > -np.inf
        proposal = dominant_proposal(self.search, on_graph, dominance, self._estimator, can_fail)
        if self._refine:
            return dataclasses.replace(proposal, unseen_size=known_spread(complete, residual))
        # With no frontier, the values are right to leading order, and so are the weights.
        spread = np.asarray(1 - proposal.details["q_dominant"]) if complete else None
        return dataclasses.replace(proposal, unseen_size=spread)


def solved_chances(
    reduced: ReducedGraph, dominance: Dominance | None = None
) -> tuple[GraphProposal, float]:
    """Steer by the sum over all explored paths. Also returns the solver's residual.

    With ``dominance``, the frontier's share is taken of the non-dominant paths alone.
    """
    log_value, residual = values(reduced, reduced.gains())
    exits, log_promise = frontier(reduced), np.full(len(reduced.source), -np.inf)
    if exits.any():
        known = log_value[reduced.start]
        if dominance is not None:
            rest = _off_dominant(reduced, dominance, reduced.at_target(log_value, 0, -np.inf))
            known = rest if rest > -np.inf else known
        log_promise[exits] = _frontier_promises(reduced, log_value, known)
        gains = np.where(exits, reduced.log_weight + log_promise, reduced.gains())
        log_value = values(reduced, gains).log_value
    return _chances(reduced, log_value, log_promise), residual


def dominant_chances(reduced: ReducedGraph, dominance: Dominance) -> GraphProposal:
    """Steer by the dominant paths alone, with the frontier taken for failed."""
    return _chances(reduced, dominance.log_weight, np.where(frontier(reduced), 0, -np.inf))


def _chances(
    reduced: ReducedGraph, log_value: np.ndarray, log_promise: np.ndarray
) -> GraphProposal:
    onward = np.maximum(reduced.at_target(log_value, 0, -np.inf), log_promise)
    return GraphProposal(
        reduced.log_weight + onward, np.ones(len(log_value), bool), log_value, log_promise
    )


def _frontier_promises(
    reduced: ReducedGraph, log_value: np.ndarray, log_known: float
) -> np.ndarray:
    """Half of the frontier's share goes by probability, and half by the value of the last state."""
    if log_known == -np.inf:
        return np.zeros(frontier(reduced).sum())
    source, log_weight = reduced.source[frontier(reduced)], reduced.log_weight[frontier(reduced)]
    log_flow = log_visits(reduced)[source] + log_weight
    promises = np.full(len(source), -scipy.special.logsumexp(log_flow))
    local = log_value[source] - log_sum_by(source, log_weight, len(log_value))[source]
    if np.isfinite(local).any():
        promises = np.logaddexp(
            promises, local - scipy.special.logsumexp(log_flow + local)
        ) - np.log(2)
    return promises + log_known + np.log(_FRONTIER_SHARE)


def _off_dominant(reduced: ReducedGraph, dominance: Dominance, log_onward: np.ndarray) -> float:
    """The log weight of the paths that leave Δ, given what each edge leads on to."""
    along = np.where(dominance.edges, reduced.log_weight, -np.inf)
    off = dominance.nodes[reduced.source] & ~dominance.edges
    gains = np.where(off, reduced.log_weight + log_onward, -np.inf)
    return values(reduced, gains, along).log_value[reduced.start]


def solved_proposal(search: Search, goal: Goal, tilt: float | None = None) -> Proposal:
    """One path a replication, under the solved proposal."""

    def build() -> Proposal:
        graph = search.graph(goal)
        if tilt is None:
            reduced = search.reduced(goal)
        else:
            reduced = reduce_graph(graph, goal, search.chain.slots, tilt)
        on_graph, residual = solved_chances(reduced)
        return Proposal(
            graph.has_loops,
            *tabulate(graph, reduced, on_graph),
            removed_cycles(graph, reduced),
            unseen_size=known_spread(graph.complete, residual),
            details=search_details(search, goal),
        )

    return search.remember(("solved", goal, tilt), build)


def known_spread(complete: bool, residual: float) -> np.ndarray | None:
    """The spread of the weights under a proposal that is solved to rounding, with no frontier."""
    return np.zeros(()) if complete and residual < 1e-12 else None


def dominant_proposal(
    search: Search,
    on_graph: GraphProposal,
    dominance: Dominance,
    estimator: Estimator,
    can_fail: np.ndarray,
) -> Proposal:
    """The plain, + and ++ estimators, with the non-dominant paths drawn on purpose.

    ``can_fail`` says from which nodes a path may go on to fail.
    """
    graph, reduced = search.graph("failure"), search.reduced("failure")
    split = split_by_dominance(reduced, on_graph, dominance)
    keeps, leaves = split.log_keeps[reduced.start], split.log_leaves[reduced.start]
    leads_on = reduced.at_target(can_fail, True, False) | frontier(reduced)
    has_rest = bool(np.any(dominance.nodes[reduced.source] & ~dominance.edges & leads_on))
    others = Stratum(-np.inf, 0, True)
    strata: tuple[Stratum, ...] = ()
    if has_rest and estimator == "++":
        strata = (others,)
    elif has_rest and estimator == "+":
        strata = (Stratum(min(leaves - keeps, 0), 0, False),)
    elif has_rest and leaves < keeps:
        strata = (Stratum(0, -np.inf, True), others)
    details = search_details(search, "failure") | dominant_details(search, dominance)
    details["q_dominant"] = np.exp(keeps)
    return Proposal(
        graph.has_loops,
        *tabulate(graph, reduced, on_graph, split, strata),
        removed_cycles(graph, reduced),
        dominant=None if estimator == "plain" else dominant_paths(graph, reduced, dominance),
        sampled=has_rest or estimator == "plain",
        details=details,
    )


def search_details(search: Search, goal: Goal) -> dict[str, Any]:
    """What the search found, for an estimate's details."""
    return {
        "epsilon": search.rarity.epsilon,
        "explored_states": np.int32(len(search.graph(goal).states)),
        "removed_cycles": np.int32(len(search.reduced(goal).members)),
    }


def dominant_details(search: Search, dominance: Dominance) -> dict[str, Any]:
    """The order of failure and the likeliest of its paths, for an estimate's details."""
    reduced = search.reduced("failure")
    explored, listed = search.graph("failure").states, []
    paths = likeliest_paths(reduced, dominance)
    for path in paths:
        numbers = reduced.state[reduced.source[path]]
        states = explored[numbers[np.diff(numbers, prepend=-1) != 0]]
        moves = expand(search.chain, states[-1:])
        listed.append(np.concatenate([states, moves.target[moves.slot == reduced.slot[path[-1]]]]))
    probabilities = np.exp([reduced.log_weight[path].sum() for path in paths])
    return {
        "dominant_paths": listed,
        "dominant_path_probabilities": probabilities,
        "order": np.int32(dominance.distance[reduced.start]),
        "p_dominant": np.exp(dominance.log_weight[reduced.start]),
    }
