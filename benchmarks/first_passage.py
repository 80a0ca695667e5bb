"""First passage of a linear oscillator under white noise: 750 inputs, hundreds of design points.

python -m benchmarks.first_passage
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

from benchmarks.harness import print_table, timed, verdict
from jaxrare import structural

STEPS, TIME_STEP, FREQUENCY, DAMPING = 750, 0.02, 2 * math.pi, 0.02
BARRIER = 2.7


def _transition() -> tuple[np.ndarray, np.ndarray]:
    """One step of the state (displacement, velocity), and its response to that step's noise."""
    drift = np.array([[0, 1], [-(FREQUENCY**2), -2 * DAMPING * FREQUENCY]])
    step = linalg.expm(drift * TIME_STEP)
    return step, step[:, 1] * math.sqrt(2 * math.pi * TIME_STEP)


def problem(barrier: float = BARRIER, steps: int = STEPS) -> structural.Problem:
    """Failure is a displacement beyond the barrier, on either side, at any step."""
    step, kick = _transition()

    def advance(state: Any, noise: Any) -> tuple[Any, Any]:
        state = step @ state + kick * noise
        return state, state[0]

    def g(x: Any, barrier: Any) -> Any:
        return barrier - jnp.max(jnp.abs(jax.lax.scan(advance, jnp.zeros(2), x)[1]))

    return structural.Problem(g, steps, params=barrier)


def reference(
    barrier: float = BARRIER, steps: int = STEPS, samples: int = 40_000
) -> tuple[float, float]:
    """The probability and its relative error, by sampling inside one half-space at a time."""
    step, kick = _transition()
    impulse = [(np.linalg.matrix_power(step, lag) @ kick)[0] for lag in range(steps)]
    response = np.tril(linalg.toeplitz(impulse))[1:]
    rng, std = np.random.default_rng(0), np.linalg.norm(response, axis=1)
    tails = stats.norm.sf(barrier / std)
    chosen = rng.choice(len(std), samples, p=tails / tails.sum())
    normals, u = response[chosen] / std[chosen, None], rng.standard_normal((samples, steps))
    height = stats.norm.isf(tails[chosen] * rng.random(samples))
    u += (height - (u * normals).sum(axis=1))[:, None] * normals
    weights = 2 * tails.sum() / np.maximum((abs(u @ response.T) >= barrier).sum(axis=1), 1)
    return weights.mean(), weights.std() / weights.mean() / math.sqrt(samples)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    oscillator, (truth, error) = problem(), reference()
    timing = timed(lambda: structural.failure_probability(oscillator, key=jax.random.key(0)))
    row = [str(timing.result), f"{truth:.4g} ± {error:.1%}", timing.first, verdict(timing.warm, 5)]
    print_table("First passage", ["estimate", "reference", "first call s", "again s"], [row])


if __name__ == "__main__":
    main()
