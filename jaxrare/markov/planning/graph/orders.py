"""Orders of rarity: how many powers of ε a transition costs, beside the likeliest in its row."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core import TracedFunction, trace_function
from jaxrare.core.tracing.compilation import lean_filter_jit
from jaxrare.markov.kernels.bias import Rarity
from jaxrare.markov.model.chain import Chain
from jaxrare.markov.planning.states import StateIndex, Transitions, expand, in_batches

# A transition with more than this share of its row's likeliest is never taken for rare.
_COMMON_RATIO = 1 / 3
_SURVEY_STATES = 256
_SURVEY_DEPTH = 6


def orders_of(rarity: Rarity, states: np.ndarray, moves: Transitions) -> np.ndarray:
    """The order of each of ``moves``. The lowest in a row is 0."""
    if rarity.given is None:
        return np.round(_surprise(moves, len(states)) / -np.log(rarity.epsilon)).astype(int)
    orders = np.concatenate([x for _, x in in_batches(_apply, rarity.given, states)])
    orders = orders[moves.row, moves.slot].astype(int)
    lowest = np.full(len(states), np.iinfo(int).max)
    np.minimum.at(lowest, moves.row, orders)
    return orders - lowest[moves.row]


@lean_filter_jit
def _apply(function: TracedFunction, states: Array) -> Array:
    return jax.vmap(function)(states)


def find_rarity(
    chain: Chain, epsilon: float | None, orders: Callable[[Array], Any] | None
) -> Rarity:
    """Take the caller's ε or orders, or else find ε from the states near the initial one."""
    if orders is None:
        return Rarity(np.asarray(epsilon or _typical_ratio(chain)), None)
    given = trace_function(lambda state: jnp.asarray(orders(state)), chain.initial)
    result = given.out_shape
    if result.shape != (chain.slots,) or result.dtype.kind not in "iub":
        raise ValueError(
            f"In state {chain.initial}, orders returned {result.dtype} of shape {result.shape}. "
            f"Return {chain.slots} integers, one for each slot of transitions."
        )
    return Rarity(np.asarray(np.nan), given)


def proper_moves(states: np.ndarray, moves: Transitions) -> Transitions:
    """``moves`` without its self-loops."""
    leaves = moves.target != states[moves.row]
    kept = leaves.any(axis=tuple(range(1, leaves.ndim)))
    return moves if kept.all() else Transitions(*(column[kept] for column in moves))


def _surprise(moves: Transitions, rows: int) -> np.ndarray:
    likeliest = np.zeros(rows)
    np.maximum.at(likeliest, moves.row, moves.weight)
    return np.log(likeliest[moves.row]) - np.log(moves.weight)


def _typical_ratio(chain: Chain) -> float:
    """The median of the least rare cluster among the small ratios."""
    index = StateIndex(chain.initial.shape)
    index.add(chain.initial[None])
    found, done = [], 0
    for _ in range(_SURVEY_DEPTH):
        states, done = index.states[done : done + _SURVEY_STATES], len(index)
        if not len(states):
            break
        moves = proper_moves(states, expand(chain, states))
        found.append(_surprise(moves, len(states)))
        index.add(moves.target[~moves.failed & ~moves.regenerates])
    surprise = np.concatenate(found)
    rare = surprise[surprise > -np.log(_COMMON_RATIO)]
    if not rare.size:
        return _COMMON_RATIO**2
    return float(np.exp(-np.median(rare[rare <= 1.75 * np.quantile(rare, 0.25)])))
