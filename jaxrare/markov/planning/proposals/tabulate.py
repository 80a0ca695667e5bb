"""Turn a proposal on the reduced graph into the tables that the device reads."""

from typing import NamedTuple

import numpy as np

from jaxrare.markov.kernels.dominant import DominantPaths
from jaxrare.markov.kernels.lookup import Lookup, padded
from jaxrare.markov.kernels.table import DISCARD, Cycles, ProposalTable
from jaxrare.markov.planning.graph.dominant import Dominance
from jaxrare.markov.planning.graph.explore import GOAL, OUTSIDE, Graph
from jaxrare.markov.planning.graph.reduced_graph import ReducedGraph, log_sum_by, values

# No edge that can lead to a gain may round to probability 0, in either precision.
LOG_LEAST_CHANCE = np.log(1e-30)


class GraphProposal(NamedTuple):
    """Unnormalised log probabilities of the edges, on the nodes it covers."""

    log_chance: np.ndarray
    covers: np.ndarray
    log_value: np.ndarray
    log_promise: np.ndarray


class Split(NamedTuple):
    """From each node, the log probabilities under a proposal of keeping to Δ, and of leaving it."""

    dominant: np.ndarray
    log_keeps: np.ndarray
    log_leaves: np.ndarray


class Stratum(NamedTuple):
    """Paths drawn with those in Δ and those outside it made likelier by these log factors."""

    log_dominant: float
    log_other: float
    counts_dominant: bool


class _Rows(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    slot: np.ndarray
    edge: np.ndarray
    log_chance: np.ndarray


def normalised(source: np.ndarray, log_chance: np.ndarray) -> np.ndarray:
    """Log probabilities that sum to 1 for each source that has any."""
    totals = log_sum_by(source, log_chance, source.max(initial=0) + 1)
    return log_chance - np.where(totals > -np.inf, totals, 0)[source]


def split_by_dominance(
    reduced: ReducedGraph, on_graph: GraphProposal, dominance: Dominance
) -> Split:
    """Q(Δ) and its complement, each summed on its own so that neither loses digits."""
    log_chance = normalised(reduced.source, on_graph.log_chance)
    along = np.where(dominance.edges, log_chance, -np.inf)
    keeps = values(reduced, np.where(reduced.target == GOAL, along, -np.inf), along)
    off = dominance.nodes[reduced.source] & ~dominance.edges
    leaves = values(reduced, np.where(off, log_chance, -np.inf), along)
    return Split(dominance.edges, keeps.log_value, leaves.log_value)


def tabulate(
    graph: Graph,
    reduced: ReducedGraph,
    on_graph: GraphProposal,
    split: Split | None = None,
    strata: tuple[Stratum, ...] = (),
) -> tuple[ProposalTable, np.ndarray]:
    """The table, and the start node of each stratum, or of the unconditioned paths if none.

    A stratum has its own copy of the dominant paths' nodes. A path runs there for as long as it is
    dominant, under the proposal conditioned on how it will end, and then joins the common nodes.
    """
    size = len(reduced.state)
    node = np.where(on_graph.covers, np.arange(size), OUTSIDE)
    common = reduced.at_target(node, GOAL, OUTSIDE)
    log_chance = normalised(reduced.source, on_graph.log_chance)
    edge = np.flatnonzero(on_graph.covers[reduced.source])
    parts = [_Rows(reduced.source[edge], common[edge], reduced.slot[edge], edge, log_chance[edge])]
    original, starts = [np.arange(size)], []
    for stratum in strata:
        assert split is not None
        copied = np.unique(reduced.source[split.dominant])
        copy = np.full(size, -1)
        copy[copied] = sum(map(len, original)) + np.arange(len(copied))
        original.append(copied)
        starts.append(copy[reduced.start])
        keeps = stratum.log_dominant + reduced.at_target(split.log_keeps, 0, -np.inf)
        leaves = stratum.log_other + reduced.at_target(split.log_leaves, -np.inf, -np.inf)
        tilt = np.where(split.dominant, np.logaddexp(keeps, leaves), stratum.log_other)
        target = np.where(split.dominant, reduced.at_target(copy, GOAL, OUTSIDE), common)
        discarded = split.dominant & (reduced.target == GOAL) & (not stratum.counts_dominant)
        slot = np.where(discarded, DISCARD, reduced.slot)
        edge = np.flatnonzero(copy[reduced.source] >= 0)
        source = copy[reduced.source[edge]]
        parts.append(_Rows(source, target[edge], slot[edge], edge, (log_chance + tilt)[edge]))

    rows = _Rows(*map(np.concatenate, zip(*parts, strict=True)))
    of_node = np.concatenate(original)
    rows, cumulative, first = _sorted(rows, len(of_node))
    table = ProposalTable(
        lookup=Lookup(graph.states),
        entry=padded(node[reduced.entry]),
        state=padded(reduced.state[of_node]),
        first=padded(first[:-1]),
        last=padded(first[1:] - 1),
        log_value=padded(on_graph.log_value[of_node]),
        cumulative=padded(cumulative, 1),
        slot=padded(rows.slot),
        target=padded(rows.target),
        passage=padded(reduced.passage[rows.edge]),
        log_promise=padded(on_graph.log_promise[rows.edge]),
        search_steps=np.array(int(np.diff(first).max() - 1).bit_length(), np.int32),
        closed=graph.complete and bool(on_graph.covers.all()),
    )
    return table, np.array(starts or [node[reduced.start]], np.int32)


def _sorted(rows: _Rows, size: int) -> tuple[_Rows, np.ndarray, np.ndarray]:
    """The possible edges by node and probability, their running sums, and each node's first."""
    rows = _Rows(*(column[rows.log_chance > -np.inf] for column in rows))
    # A node with nothing to gain gets one edge, which ends the path.
    idle = np.flatnonzero(np.bincount(rows.source, minlength=size) == 0)
    filler = np.broadcast_arrays(idle, OUTSIDE, DISCARD, 0, 0.0)
    rows = _Rows(*map(np.concatenate, zip(rows, filler, strict=True)))
    chance = np.exp(np.maximum(normalised(rows.source, rows.log_chance), LOG_LEAST_CHANCE))
    order = np.lexsort((chance, rows.source))
    rows, cumulative = _Rows(*(column[order] for column in rows)), chance[order]
    first = np.searchsorted(rows.source, np.arange(size + 1))
    degree = np.diff(first)
    for rank in range(1, degree.max()):
        at = first[:-1][degree > rank] + rank
        cumulative[at] += cumulative[at - 1]
    cumulative[first[1:] - 1] = 1
    return rows, cumulative, first


def removed_cycles(graph: Graph, reduced: ReducedGraph) -> Cycles | None:
    """What the device needs to redo the elimination of the cycles, if there are any."""
    if not reduced.members.size:
        return None
    states = graph.states[np.maximum(reduced.members, 0).ravel()]
    return Cycles(states, reduced.members >= 0, reduced.inner.astype(np.int32))


def dominant_paths(graph: Graph, reduced: ReducedGraph, dominance: Dominance) -> DominantPaths:
    """What the device needs to redo the sum over the dominant paths."""
    nodes = np.flatnonzero(dominance.nodes)
    nodes = nodes[np.argsort(nodes != reduced.start, kind="stable")]
    number = np.zeros(len(reduced.state), int)
    number[nodes] = np.arange(len(nodes))
    # Padding repeats a real state, since the model may be undefined on any other.
    states = graph.states[padded(np.append(reduced.state[nodes], 0))]
    target = reduced.at_target(number, len(states) - 1, 0)
    columns = number[reduced.source], target, reduced.slot, reduced.passage, dominance.edges
    return DominantPaths(states, *(padded(column[dominance.edges]) for column in columns))
