"""Compiled scalar baselines for the network benchmarks, with union-find connectivity."""

import numba
import numpy as np


@numba.njit(inline="always")
def _find(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@numba.njit(fastmath=True, nogil=True)
def hit_and_run(
    ends: np.ndarray,
    terminals: np.ndarray,
    threshold: float,
    z: np.ndarray,
    steps: int,
    rng: object,
) -> int:
    """Take ``steps`` steps from ``z``; a link is down at or below ``threshold``. Counts accepts."""
    links = len(z)
    parent = np.empty(ends.max() + 1, np.int64)
    direction, proposal = np.empty(links), np.empty(links)
    accepted = 0
    for _ in range(steps):
        length = along = 0.0
        for link in range(links):
            direction[link] = rng.standard_normal()
            length += direction[link] ** 2
            along += direction[link] * z[link]
        length = np.sqrt(length)
        step = (rng.standard_normal() - along / length) / length
        for node in range(len(parent)):
            parent[node] = node
        for link in range(links):
            proposal[link] = z[link] + step * direction[link]
            if proposal[link] > threshold:
                parent[_find(parent, ends[0, link])] = _find(parent, ends[1, link])
        if _find(parent, terminals[0]) != _find(parent, terminals[1]):
            z[:] = proposal
            accepted += 1
    return accepted


@numba.njit(nogil=True)
def turnip(
    ends: np.ndarray, terminals: np.ndarray, q: float, samples: int, rng: object
) -> np.ndarray:
    """The weights of permutation Monte Carlo with the turnip merge, for equal probabilities.

    With equal rates the stages' rates are well apart, so the quick alternating formula is safe for
    small q.
    """
    nodes, links, rate = ends.max() + 1, ends.shape[1], -np.log(q)
    parent, marks = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    live, totals, weights = np.empty(links, np.int64), np.empty(nodes), np.empty(samples)
    for sample in range(samples):
        for node in range(nodes):
            parent[node], marks[node] = node, 0
        for node in terminals:
            marks[node] = 1
        for link in range(links):
            live[link] = link
        count, stages, joined = links, 0, 1
        while joined < len(terminals):
            totals[stages] = count * rate
            stages += 1
            link = live[int(rng.random() * count)]
            a, b = _find(parent, ends[0, link]), _find(parent, ends[1, link])
            parent[a] = b
            marks[b] += marks[a]
            joined = max(joined, marks[b])
            kept = 0
            for link in live[:count]:
                if _find(parent, ends[0, link]) != _find(parent, ends[1, link]):
                    live[kept] = link
                    kept += 1
            count = kept
        weights[sample] = 0.0
        # Later terms of the formula fall by a factor of about q each.
        for i in range(max(stages - 8, 0), stages):
            term = np.exp(-totals[i])
            for j in range(stages):
                if j != i:
                    term *= totals[j] / (totals[j] - totals[i])
            weights[sample] += term
    return weights
