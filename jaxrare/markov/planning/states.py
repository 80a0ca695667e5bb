"""Host-side exploration: expand batches of states, and number the states that turn up."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrare.core import TracedFunction, detach
from jaxrare.core.tracing.compilation import lean_filter_jit
from jaxrare.markov.kernels.lookup import scramble
from jaxrare.markov.model.chain import Chain
from jaxrare.markov.model.rows import check_rows, row_tolerance

# One batch shape, so one compilation for each chain.
_BATCH = 256


class Transitions(NamedTuple):
    """The enabled transitions out of a batch of states, ordered by ``row`` and then ``slot``.

    ``row`` is the source's place in the batch and ``weight`` a float64 probability or rate.
    ``failed`` and ``regenerates`` describe the ``target`` state. Two slots may share a target.
    """

    row: np.ndarray
    slot: np.ndarray
    weight: np.ndarray
    target: np.ndarray
    failed: np.ndarray
    regenerates: np.ndarray


@lean_filter_jit
def _expand_batch(chain: Chain, states: Array) -> tuple[Array, Array, Array, Array]:
    targets, weights = jax.vmap(chain.successors)(states)
    failed = jax.vmap(jax.vmap(chain.is_failed))(targets)
    return targets, weights, failed, jax.vmap(jax.vmap(chain.is_regeneration))(targets)


def in_batches(
    function: Callable[[Any, Any], Any], model: Any, states: np.ndarray
) -> Iterator[tuple[int, Any]]:
    """Each batch's first row, and ``function(model, batch)`` as NumPy arrays, even under jit."""
    for start in range(0, len(states), _BATCH):
        batch = np.asarray(states[start : start + _BATCH], np.int32)
        with jax.core.eval_context():
            results = function(model, batch[np.minimum(np.arange(_BATCH), len(batch) - 1)])
        yield start, jax.tree.map(itemgetter(slice(len(batch))), jax.device_get(results))


def expand(chain: Chain, states: np.ndarray) -> Transitions:
    """The transitions out of one or more states of a chain that holds no tracers.

    Raises a ValueError that names the state if a row is invalid.
    """
    parts = []
    for start, (targets, weights, failed, regenerates) in in_batches(_expand_batch, chain, states):
        batch = states[start : start + _BATCH]
        check_rows(batch, weights, chain.continuous, row_tolerance(weights.dtype))
        at = row, slot = np.nonzero(weights)
        weight = weights[at].astype(float)
        parts.append((start + row, slot, weight, targets[at], failed[at], regenerates[at]))
    return Transitions(*map(np.concatenate, zip(*parts, strict=True)))


def initially_failed(chain: Chain) -> bool:
    """Whether the initial state, which holds no tracers, is failed."""
    with jax.core.eval_context():
        return bool(_apply(*detach((chain.failed, chain.initial))))


@lean_filter_jit
def _apply(function: TracedFunction, state: Array) -> Array:
    return function(state)


def hash_multipliers(width: int) -> np.ndarray:
    """Fixed odd words, one for each entry of a state."""
    return np.random.default_rng(width).integers(2**32, size=width, dtype=np.uint32) | np.uint32(1)


class StateIndex:
    """Numbers states from 0 as they are added: a hash table that compares whole states."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._rows = np.empty((64, int(np.prod(shape))), np.int32)
        self._multipliers = hash_multipliers(self._rows.shape[1])
        self._table = np.full(256, -1, np.int64)
        self._size = 0

    def __len__(self) -> int:
        return self._size

    @property
    def states(self) -> np.ndarray:
        """The states so far, by number."""
        return self._rows[: self._size].reshape(self._size, *self._shape)

    def add(self, states: np.ndarray) -> np.ndarray:
        """The number of each state. New ones take the numbers from ``len(self)`` up."""
        rows = self._flatten(states)
        self._reserve(self._size + len(rows))
        return self._insert(rows)

    def _flatten(self, states: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(states, np.int32).reshape(len(states), self._rows.shape[1])

    def _home(self, rows: np.ndarray) -> np.ndarray:
        sums = np.einsum("ij,j->i", rows.view(np.uint32), self._multipliers)
        return scramble(sums).astype(np.int64) % len(self._table)

    def _insert(self, rows: np.ndarray) -> np.ndarray:
        numbers = np.full(len(rows), -1)
        pending, cells = np.arange(len(rows)), self._home(rows)
        while pending.size:
            empty = self._table[cells] < 0
            free, first = np.unique(cells[empty], return_index=True)
            order = np.argsort(first)
            new = self._size + np.arange(len(free))
            self._table[free[order]] = new
            self._rows[new] = rows[pending[empty][first[order]]]
            self._size += len(free)
            held = self._table[cells]
            same = (self._rows[held] == rows[pending]).all(axis=1)
            numbers[pending[same]] = held[same]
            pending, cells = pending[~same], (cells[~same] + 1) % len(self._table)
        return numbers

    def _reserve(self, size: int) -> None:
        if size <= len(self._rows):
            return
        capacity = 1 << size.bit_length()
        rows = np.empty((capacity, self._rows.shape[1]), np.int32)
        rows[: self._size] = self._rows[: self._size]
        self._rows, self._table = rows, np.full(2 * capacity, -1, np.int64)
        pending, cells = np.arange(self._size), self._home(rows[: self._size])
        while pending.size:
            empty = self._table[cells] < 0
            self._table[cells[empty]] = pending[empty]
            lost = self._table[cells] != pending
            pending, cells = pending[lost], (cells[lost] + 1) % len(self._table)
