"""The multilevel cross-entropy method, which tunes an importance sampler."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare.core.tracing.compilation import lean_filter_jit


class Proposal(Protocol):
    """A family of importance densities: a pytree whose array leaves get tuned."""

    def sample(self, key: Array, size: int) -> tuple[Array, Array]:
        """Points, laid out as the family likes, and the log likelihood ratio of each."""

    def fit(self, points: Array, weights: Array) -> Self:
        """The member that best fits ``points``; ``weights`` sum to 1."""


Family = TypeVar("Family", bound=Proposal)


class Tuned(NamedTuple, Generic[Family]):
    """The tuned proposal, whether its levels reached the goal, and the rounds that it took."""

    proposal: Family
    reached: Array
    rounds: Array


@lean_filter_jit
def tune(
    key: Array,
    proposal: Family,
    score: Callable[[Array], Array],
    goal: Array | float,
    *,
    samples: int,
    elite: float,
    smoothing: float,
    max_rounds: int,
    final_rounds: int = 2,
) -> Tuned[Family]:
    """Move ``proposal`` towards the law of the points given ``score(points) <= goal``.

    Each round fits the ``elite`` share of ``samples`` points with the lowest scores, weighted by
    their likelihood ratios, and moves the parameters ``smoothing`` of the way to that fit. It ends
    after ``final_rounds`` rounds at the goal. Pass ``score`` as a pytree, such as an Equinox
    module or its bound method, so that new numbers do not recompile.
    """
    parameters, static = eqx.partition(proposal, eqx.is_inexact_array)

    def step(carry: tuple[Family, Array, Array]) -> tuple[Family, Array, Array]:
        parameters, rounds, at_goal = carry
        current = eqx.combine(parameters, static)
        points, log_ratio = current.sample(jax.random.fold_in(key, rounds), samples)
        scores = score(points)
        scores = jnp.where(jnp.isnan(scores), jnp.inf, scores)
        level = jnp.maximum(jnp.sort(scores)[max(int(elite * samples), 1) - 1], goal)
        weights = jax.nn.softmax(jnp.where(scores <= level, log_ratio, -jnp.inf))
        fitted = eqx.filter(current.fit(points, weights), eqx.is_inexact_array)
        parameters = jax.tree.map(
            lambda old, new: (old + smoothing * (new - old)).astype(old.dtype), parameters, fitted
        )
        return parameters, rounds + 1, at_goal + (level <= goal)

    parameters, rounds, at_goal = lax.while_loop(
        lambda carry: (carry[1] < max_rounds) & (carry[2] < final_rounds),
        step,
        (parameters, jnp.int32(0), jnp.int32(0)),
    )
    return Tuned(eqx.combine(parameters, static), at_goal > 0, rounds)
