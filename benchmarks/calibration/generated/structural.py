"""Series systems of 2 to 200 inputs whose probabilities are known by quadrature.

The members share a load and a curvature, and are independent given those. Each is flat, two-sided,
a parabola, a corner or a switch, in units of its own. Ten neighbouring seeds share their shapes,
and so their compiled code.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

from benchmarks.calibration.generated.trials import Targets, Trial
from jaxrare import Estimate, structural

TARGETS = Targets(seconds=60, declined=0.03)

SHAPES = [(2, 1), (5, 2), (10, 4), (30, 4), (20, 8), (100, 4), (3, 1), (50, 12), (200, 6), (8, 3)]
"""The numbers of inputs and of members."""

KINDS = ("flat", "two-sided", "parabola", "corner", "switch")
REL_ERROR = 0.02


class System(NamedTuple):
    """All but the design. Each member has two directions of its own, which are rows of ``axes``."""

    axes: Any  # the members' first directions, their second ones, and the shared load's
    kinds: Any
    second: Any  # the parabola's curvature, the corner's second index, or the switch's threshold
    drop: Any  # of a switch
    bend: Any  # the curvature across all the other directions
    load: Any  # the correlation with the shared load
    units: Any


def margin(x: Any, params: tuple[System, dict[str, Any]]) -> Any:
    system, design = params
    along, count = system.axes @ x, len(system.kinds)
    own, other, second = along[:count], along[count:-1], design.get("second", system.second)
    rest = x @ x - along @ along - _freedom(system)
    kind = {name: system.kinds == index for index, name in enumerate(KINDS)}
    own = jnp.sqrt(1 - system.load**2) * jnp.where(kind["two-sided"], abs(own), own)
    value = design["beta"] + system.bend * rest / 2 - system.load * along[-1] - own
    value += kind["parabola"] * second * other**2 / 2
    value -= jnp.where(kind["switch"] & (other > second), system.drop, 0)
    value = jnp.where(kind["corner"], jnp.maximum(value, second - other), value)
    return jnp.min(system.units * value)


def _freedom(system: System) -> int:
    rows, dimension = system.axes.shape
    return max(dimension - rows, 0)


def _grid(system: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shared load, the centred square of the rest, and their weights."""
    load, freedom = np.linspace(-8, 10, 61), _freedom(system)
    nodes, weights = np.polynomial.legendre.leggauss(48)
    low, high = max(freedom**0.5 - 8, 0), freedom**0.5 + 9
    radius = low + (high - low) * (nodes + 1) / 2
    weights = weights * stats.chi(max(freedom, 1)).pdf(radius)
    weights = np.outer(stats.norm.pdf(load), weights)
    return load[:, None], (radius**2 - freedom) * (freedom > 0), weights / weights.sum()


def _member(system: System, grid: Any, k: int, beta: float, second: float) -> np.ndarray:
    """The probability that member ``k`` fails, at each node."""
    load, rest, _ = grid
    level, kind = (
        beta + system.bend[k] * rest / 2 - system.load[k] * load,
        KINDS[int(system.kinds[k])],
    )

    def tail(level: np.ndarray) -> np.ndarray:
        return special.ndtr(-level / np.sqrt(1 - system.load[k] ** 2))

    if kind == "two-sided":
        return np.minimum(2 * tail(level), 1)
    if kind == "corner":
        return tail(level) * special.ndtr(-second)
    if kind == "switch":
        on = special.ndtr(-second)
        return (1 - on) * tail(level) + on * tail(level - system.drop[k])
    if kind == "parabola":
        other = np.arange(0.075, 9, 0.15)
        return tail(level[..., None] + second * other**2 / 2) @ (0.3 * stats.norm.pdf(other))
    return tail(level)


def log_probability(system: System, design: dict[str, Any]) -> tuple[float, dict[str, Any]]:
    """The truth, and its derivatives in the design."""
    grid, step = _grid(system), 1e-5
    numbers = np.stack([design["beta"], design.get("second", system.second)], axis=1)
    each = np.stack([_member(system, grid, k, *row) for k, row in enumerate(numbers)])

    def union(each: np.ndarray) -> float:
        return np.log((grid[2] * -np.expm1(np.log1p(-each.clip(0, 1 - 1e-16)).sum(axis=0))).sum())

    def slope(k: int, change: np.ndarray) -> float:
        ends = [_member(system, grid, k, *(numbers[k] + sign * change)) for sign in (1, -1)]
        high, low = (union(np.stack([*each[:k], end, *each[k + 1 :]])) for end in ends)
        return (high - low) / (2 * step)

    changes = dict(zip(("beta", "second"), step * np.eye(2), strict=True))
    return float(union(each)), {
        name: np.array([slope(k, changes[name]) for k in range(len(each))]) for name in design
    }


def _axes(rng: np.random.Generator, dimension: int, count: int, aligned: bool) -> np.ndarray:
    """Orthonormal rows. If ``aligned``, the second directions are single inputs."""
    rows = rng.standard_normal((2 * count + 1, dimension))
    if aligned:
        inputs = rng.choice(dimension, count, replace=False)
        rows[:, inputs] = 0
        rows[count + np.arange(count), inputs] = 1
    axes = np.linalg.qr(rows[:dimension].T)[0].T
    return np.pad(axes, [(0, len(rows) - len(axes)), (0, 0)])


def _system(rng: np.random.Generator, dimension: int, count: int) -> tuple[System, np.ndarray, str]:
    """A system, indices that give its members comparable probabilities, and words for it."""
    aligned, curved, mixed, loaded = rng.random(4) < (0.6, 0.4, 0.5, 0.5)
    axes, kinds = (
        _axes(rng, dimension, count, aligned),
        rng.choice(5, count, p=[0.2, 0.1, 0.2, 0.15, 0.35]),
    )
    log_p = np.log(10) * (rng.uniform(-9, -3) - rng.uniform(0, 2.5, count))
    threshold = stats.norm.isf(np.exp(log_p * rng.uniform(0.3, 0.97, count)))
    corner = stats.norm.isf(np.exp(log_p * rng.uniform(0.2, 0.6, count)))
    second = np.select(
        [kinds == 2, kinds == 3], [rng.uniform(-0.13, 0.8, count), corner], threshold
    )
    freedom = max(dimension - len(axes), 1)
    bend = curved * rng.uniform(-0.35, 0.8, count) / max((freedom / 2) ** 0.5, 3)
    load = (loaded and dimension >= len(axes)) * rng.uniform(0, 0.7, count)
    units = 10 ** (mixed * rng.uniform(-3, 7, count))
    system = System(axes, kinds.astype(float), second, rng.uniform(2, 8, count), bend, load, units)
    grid = _grid(system)

    def excess(beta: float, k: int) -> float:
        return np.log((grid[2] * _member(system, grid, k, beta, second[k])).sum()) - log_p[k]

    beta = np.array([optimize.brentq(excess, -6, 20, (k,), xtol=0.01) for k in range(count)])
    traits = {
        "rotated": not aligned,
        "curved": curved,
        "mixed units": mixed,
        "a shared load": loaded,
    }
    words = [f"{dimension} inputs", "/".join(KINDS[kind] for kind in kinds)]
    return system, beta, ", ".join([*words, *(name for name, has in traits.items() if has)])


def _problem(system: System, design: dict[str, Any]) -> structural.Problem:
    return structural.Problem(margin, system.axes.shape[1], params=(system, design))


def _ask(system: System, method: Any, design: dict[str, Any], key: Any) -> Estimate:
    problem = _problem(system, design)
    return structural.failure_probability(problem, method, key=key, rel_error=REL_ERROR)


_ask_in_jit = jax.jit(_ask)


def generate(seed: int) -> Trial:
    rng, block = np.random.default_rng(seed), seed // 10
    system, beta, description = _system(rng, *SHAPES[block % len(SHAPES)])
    design = {"beta": beta, "second": system.second} if block % 3 == 1 else {"beta": beta}
    ask = functools.partial(_ask, system, None)
    if seed % 10 >= 6:
        moves = rng.uniform(-1, 5, len(beta)) * (rng.random(len(beta)) < 0.7)
        start = _problem(system, {**design, "beta": beta + moves})
        in_jit = block % 7 == 2
        description += f", prepared at another design{' and run in jit' * in_jit}"

        def ask(design: dict[str, Any], key: Any) -> Estimate:  # type: ignore[misc]
            method = structural.Auto().prepare(start, key=key)
            return (_ask_in_jit if in_jit else _ask)(system, method, design, key)

    return Trial(description, ask, design, *log_probability(system, design))
