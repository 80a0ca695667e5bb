"""What the samplers of a mission share: many times, and the choice of an algorithm for each."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.core import Estimate, detach, is_traced
from jaxrare.core.numerics.logspace import rounding_error
from jaxrare.markov.kernels.mission import Clock
from jaxrare.markov.kernels.samplers import log_exponential_cdf

# Near 1 a probability says too little of the hazard, so shared runs stop at this cumulative one.
_MOST_HAZARD = 0.7


def at_each_time(
    answer: Callable[[int, Any], Estimate], is_long: Callable[[Any], Any], time: Any
) -> Estimate:
    """``answer(index, time)`` for each entry, so that a time takes the same method in any list.

    In long missions the hazard rate is constant, so two runs give all of them.
    """
    if not time.ndim:
        return answer(0, time)
    if is_traced(detach(time)) or not time.size:
        flat = jax.vmap(functools.partial(answer, 0))(time.ravel())
    else:
        flat = _curve(answer, is_long, time.ravel())
    return jax.tree.map(lambda x: x.reshape(time.shape + x.shape[1:]), flat)


def _curve(answer: Callable[..., Estimate], is_long: Callable[[Any], Any], time: Any) -> Estimate:
    plain, count = np.asarray(detach(time)), len(time)

    @functools.cache
    def run(index: int) -> Estimate:
        return answer(index, time[index]) if index < count else answer(long[-1], plain[index])

    ends, long = np.tile(np.arange(count), (2, 1)), []
    if not is_traced(time):
        verdicts = {int(index): is_long(plain[index]) for index in np.argsort(plain)}
        long = [index for index, verdict in verdicts.items() if not is_traced(verdict) and verdict]
    log_first = detach(run(long[0]).log_value) if len(long) > 2 else 0.0
    if not is_traced(log_first) and -np.inf < float(log_first) < np.log(_MOST_HAZARD / 3):
        growth = np.exp(min(np.log(_MOST_HAZARD) - float(log_first), 700))
        last = min(float(plain[long[-1]]), float(growth) * float(plain[long[0]]))
        plain = np.append(plain, plain.dtype.type(last))
        ends[:, long[1:]] = [[long[0]], [count]]
    needed, places = np.unique(ends, return_inverse=True)
    runs = _alike([*map(run, needed.tolist())])
    first, last = (
        jax.tree.map(lambda *leaves: _stack(leaves), *(runs[place] for place in row))
        for row in places.reshape(ends.shape)
    )
    if len(plain) == count:
        return first
    start, end = plain[ends]
    return _along(first, last, (plain[:count] - start) / np.where(end > start, end - start, 1))


@jax.jit
def _along(first: Estimate, last: Estimate, share: Array) -> Estimate:
    """The estimates this ``share`` of the way, along which the cumulative hazard is linear."""
    inner = share > 0

    def log_value(logs: Array) -> Array:
        logs = jnp.where(inner, logs, -1)
        chances = jnp.exp(jnp.maximum(logs, -30))
        log_hazards = logs + jnp.log(-jnp.log1p(-chances) / chances)
        weights = jnp.stack([1 - share, share]).astype(logs.dtype)
        return log_exponential_cdf(jax.nn.logsumexp(log_hazards, 0, weights))

    logs = jnp.stack([first.log_value, last.log_value])
    slopes = jax.grad(lambda logs: log_value(logs).sum())(lax.stop_gradient(logs))
    # The two runs share some of their draws, so their errors may add.
    rel_error = abs(slopes[0]) * first.rel_error + abs(slopes[1]) * last.rel_error
    rel_error += rounding_error(log_value(lax.stop_gradient(logs)))
    deviations = slopes[0, :, None] * first._deviations + slopes[1, :, None] * last._deviations
    return dataclasses.replace(
        first,
        log_value=jnp.where(inner, log_value(logs), first.log_value),
        rel_error=jnp.where(inner, rel_error, first.rel_error),
        _deviations=jnp.where(inner[:, None], deviations, first._deviations),
        _doubts=jax.tree.map(jnp.logical_or, first._doubts, last._doubts),
    )


def either(
    is_long: Any, long: Callable[[], Estimate], simulated: Callable[[Any], Estimate], time: Any
) -> Estimate:
    """The answer for a long mission, or else a simulated one. A traced choice needs both."""
    if not is_traced(is_long):
        return long() if is_long else simulated(time)
    # The simulation that goes unused is of a mission that takes no steps.
    both = _alike([long(), simulated(jnp.where(is_long, 0, time))])
    return jax.tree.map(functools.partial(jnp.where, is_long), *both)


def mission_clock(time: Any, continuous: bool) -> Clock:
    """The clock of a mission, with no tilt."""
    horizon = detach(time)
    pace: Any = np.ones(())
    if continuous and is_traced(time):
        pace = jnp.where(horizon > 0, time / jnp.where(horizon > 0, horizon, 1), 1)
    return Clock(jnp.asarray(horizon), jnp.asarray(pace), jnp.zeros(()), continuous)


def _stack(leaves: Any) -> Array:
    return jnp.stack(leaves) if is_traced(leaves) else jnp.asarray(np.stack(leaves))


def _alike(estimates: list[Estimate]) -> list[Estimate]:
    """Estimates of one layout: each gets a blank for what only others have."""
    model = max(estimates, key=lambda each: each._kind == "sampled")

    def filled(parts: list[dict[str, Any]]) -> list[dict[str, Any]]:
        known = {name: value for part in parts for name, value in part.items()}
        blank = jax.tree.map(lambda x: np.zeros(np.shape(x), jnp.result_type(x)), known)
        return [{**blank, **part} for part in parts]

    doubts, notes, details = (
        filled([getattr(each, name) for each in estimates])
        for name in ("_doubts", "_notes", "details")
    )
    return [
        dataclasses.replace(
            each,
            _kind=model._kind,
            _seeds=model._seeds,
            _doubts=doubts[index],
            _notes=notes[index],
        ).with_details(**details[index])
        for index, each in enumerate(estimates)
    ]
