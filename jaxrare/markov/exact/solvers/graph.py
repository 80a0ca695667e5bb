"""What follows from the pattern of a matrix of rates, and where its chain spends its jumps."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from jaxrare.markov.exact.solvers.system import with_entries

_STEPS, _ROWS_AT_ONCE = 48, 2**18


def reachable(rates: sparse.csr_array, through: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """The sources, and the states that they lead to by moves out of states in ``through``."""
    return _search(_out_of(rates, through), sources)


def reaching(rates: sparse.csr_array, through: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The targets, and the states that lead to one by moves out of states in ``through``."""
    if not targets.any() or np.all(targets | ~through):
        return targets.copy()
    return _search(_out_of(rates, through).T.tocsr(), targets)


def moves_until(rates: sparse.csr_array, targets: np.ndarray) -> np.ndarray:
    """The fewest moves from each state to a target."""
    from scipy.sparse import csgraph

    return csgraph.dijkstra(
        rates.T, indices=np.flatnonzero(targets), unweighted=True, min_only=True
    )


def closed_classes(rates: sparse.csr_array, leaks: np.ndarray) -> np.ndarray:
    """For each state the number of its closed class, or -1. A class that leaks is not closed."""
    from scipy.sparse import csgraph

    pattern = with_entries(rates, np.broadcast_to(1.0, rates.nnz))
    count, labels = csgraph.connected_components(pattern, connection="strong")
    closed = np.ones(count, bool)
    if count > 1:
        for rows, entries, counts in _runs(rates):
            sources = np.repeat(labels[rows], counts)
            closed[sources[sources != labels[rates.indices[entries]]]] = False
    closed[labels[leaks]] = False
    return np.where(closed, np.cumsum(closed, dtype=np.int32) - 1, -1)[labels]


def gathered(rates: sparse.csr_array, totals: np.ndarray) -> np.ndarray:
    """Where the walkers are after some jumps, if one starts in each state."""
    mass, share, arrivals = np.ones(len(totals)), 0.75 / np.where(totals > 0, totals, 1), rates.T
    for _ in range(_STEPS):
        # Some stay behind, or the walkers of a periodic chain would never settle.
        mass = arrivals @ (share * mass) + 0.25 * mass
    return mass


def heaviest(classes: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The state with the most mass in each class, by the number of the class."""
    members = np.flatnonzero(classes >= 0)
    most = np.zeros(classes.max() + 1)
    np.maximum.at(most, classes[members], mass[members])
    best = members[mass[members] == most[classes[members]]]
    return best[np.unique(classes[best], return_index=True)[1]]


def likely_moves(rates: sparse.csr_array, least: np.ndarray) -> sparse.csr_array:
    """The pattern of the rates that are at least the ``least`` of their row."""
    keep = np.empty(rates.nnz, bool)
    for rows, entries, counts in _runs(rates):
        keep[entries] = rates.data[entries] >= np.repeat(least[rows], counts)
    return _kept(rates, keep)


def _runs(rates: sparse.csr_array) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Some rows at a time, to save memory: they, their entries, and how many each has."""
    for first in range(0, rates.shape[0], _ROWS_AT_ONCE):
        starts = rates.indptr[first : first + _ROWS_AT_ONCE + 1]
        yield slice(first, first + _ROWS_AT_ONCE), slice(*starts[[0, -1]]), np.diff(starts)


def _out_of(rates: sparse.csr_array, through: np.ndarray) -> sparse.csr_array:
    return _kept(rates, np.repeat(through, np.diff(rates.indptr)))


def _kept(rates: sparse.csr_array, keep: np.ndarray) -> sparse.csr_array:
    pattern = sparse.csr_array((keep, rates.indices.copy(), rates.indptr.copy()), rates.shape)
    pattern.eliminate_zeros()
    return pattern


def _search(pattern: sparse.csr_array, sources: np.ndarray) -> np.ndarray:
    from scipy.sparse import csgraph

    # SciPy searches from one state, so one more leads to all the sources.
    size = len(sources)
    columns = np.concatenate([pattern.indices, np.flatnonzero(sources)], dtype=np.int32)
    starts = np.concatenate([pattern.indptr, [len(columns)]], dtype=np.int32)
    graph = sparse.csr_array(
        (np.broadcast_to(1.0, len(columns)), columns, starts), (size + 1, size + 1)
    )
    found = np.zeros(size + 1, bool)
    found[csgraph.breadth_first_order(graph, size, return_predecessors=False)] = True
    return found[:size]
