"""Markov systems that list every unit, too large to enumerate, with truths from their lumped twins.

The default lumps most of them itself, so a third of the trials pass ``exact=False`` and reach
splitting, as do the systems of unequal units. One trial in four checks the gradient too.
"""

import dataclasses
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from benchmarks import markov_lumped as lumped
from benchmarks.calibration.generated.trials import Targets, Trial
from jaxrare import markov

TARGETS = Targets(seconds=120, declined=0.05)
MEASURES = ("hitting_probability", "mttf", "unavailability", "unreliability")
_STEP = 1e-4


class System(NamedTuple):
    """``scales`` multiply the failure rates and the repair rates."""

    description: str
    chain: Callable[[Any], markov.Chain]
    truth: Callable[[Any, str, Any], float]
    measures: tuple[str, ...] = MEASURES
    longest: float = 1e7


@dataclasses.dataclass(frozen=True)
class Groups:
    """Groups of like units, in an environment that goes round its phases.

    A group's units share its load to the power ``sharing``. In the last phase failures are
    ``harsh`` times as fast, and repairs ``hindered`` times.
    """

    count: np.ndarray
    limit: np.ndarray
    failure: np.ndarray
    repair: np.ndarray
    sharing: np.ndarray
    policy: str
    phases: np.ndarray
    harsh: float
    hindered: float
    needs_all: bool

    def unit_rates(self, xp: Any, scales: Any, down: Any, phase: Any) -> tuple[Any, Any]:
        """The failure rate of a working unit and the repair rate of a failed one, by group."""
        is_last = (phase == len(self.phases) - 1) & (len(self.phases) > 1)
        load = (self.count / xp.maximum(self.count - down, self.count / 2)) ** self.sharing
        waiting = down * (self.repair > 0)
        served = {
            "independent": 1,
            "dedicated": 1 / xp.maximum(down, 1),
            "shared": 1 / xp.maximum(waiting.sum(), 1),
            "priority": (xp.cumsum(waiting) == waiting) / xp.maximum(down, 1),
        }[self.policy]
        return (
            scales[0] * self.failure * load * xp.where(is_last, self.harsh, 1),
            scales[1] * self.repair * served * xp.where(is_last, self.hindered, 1),
        )

    def is_failed(self, down: Any) -> Any:
        over = down >= self.limit
        return over.all() if self.needs_all else over.any()

    def chain(self, scales: Any) -> markov.Chain:
        group = np.repeat(np.arange(len(self.count)), self.count)
        unit, ends = np.eye(len(group) + 1, dtype=np.int32), np.cumsum(self.count)

        def counts(state: Any) -> Any:
            return jnp.stack([part.sum() for part in jnp.split(state, ends)[:-1]])

        def transitions(state: Any, scales: Any) -> tuple[Any, Any]:
            failing, mending = self.unit_rates(jnp, scales, counts(state), state[-1])
            flips = jnp.where(state[:-1], mending[group], failing[group])
            turn = state.at[-1].set((state[-1] + 1) % len(self.phases))
            rates = jnp.append(flips, jnp.asarray(self.phases)[state[-1]])
            return jnp.vstack([state ^ unit[:-1], turn]), rates

        def failed(state: Any) -> Any:
            return self.is_failed(counts(state))

        return markov.Chain(transitions, 0 * unit[0], failed, params=scales, continuous=True)

    def truth(self, scales: Any, measure: str, time: Any) -> float:
        def moves(state: Any) -> list[Any]:
            down, unit = np.array(state[:-1]), np.eye(len(self.count), len(state), dtype=int)
            failing, mending = self.unit_rates(np, scales, down, state[-1])
            failing = failing * (self.count - down)
            targets = map(tuple, np.vstack([state + unit, state - unit]).tolist())
            turn = (*state[:-1], (state[-1] + 1) % len(self.phases)), self.phases[state[-1]]
            return [*zip(targets, np.append(failing, mending * down), strict=True), turn]

        start = (0,) * (len(self.count) + 1)
        twin = lumped.Twin(start, moves, lambda state: self.is_failed(np.array(state[:-1])))
        return twin.solve(measure, time)

    def prism(self) -> str:
        """The file of a system with no load sharing, whose groups have their own repairers."""
        lines = ["ctmc", "const double failing;", "const double mending;"]
        last = len(self.phases) - 1 if len(self.phases) > 1 else -1
        for g, count in enumerate(self.count):
            names = [f"x{g}_{i}" for i in range(count)]
            crew = f"/max(down{g},1)" * (self.policy == "dedicated")
            fails = f"failing*{self.failure[g]:.17e}*(phase={last}?{self.harsh:.17e}:1)"
            mends = f"mending*{self.repair[g]:.17e}*(phase={last}?{self.hindered:.17e}:1){crew}"
            lines += [f"formula down{g} = {'+'.join(names)};", f"module group{g}"]
            lines += [f"{x} : [0..1] init 0;" for x in names]
            lines += [
                f"[] {x}=0 -> {fails} : ({x}'=1); [] {x}=1 -> {mends} : ({x}'=0);" for x in names
            ]
            lines.append("endmodule")
        lines += ["module weather", f"phase : [0..{len(self.phases)}] init 0;"]
        for phase, rate in enumerate(self.phases):
            lines.append(
                f"[] phase={phase} -> {rate:.17e} : (phase'={(phase + 1) % len(self.phases)});"
            )
        over = [f"down{g}>={limit}" for g, limit in enumerate(self.limit)]
        label = f'label "failed" = {(" & " if self.needs_all else " | ").join(over)};'
        return "\n".join([*lines, "endmodule", label])


def _between(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _draw_groups(rng: np.random.Generator, simple: bool) -> Groups:
    environment = rng.choice(["none", "storms", "phases"])
    size = rng.integers(1, 3)
    count = rng.integers(*((30, 61) if size == 1 else (12, 23)), size)
    policy = rng.choice(["independent", "dedicated", "shared", "priority"][: 2 if simple else 4])
    repair = _between(rng, 0.2, 2, size)
    busy = _between(rng, 0.003, 4 if policy == "independent" else 0.4, size)
    limit = np.minimum(rng.integers(4, 10, size) + (3 * busy).astype(int), count - 1)
    failure = busy * repair / count
    if rng.random() < 0.3:
        repair[0], failure[0] = 0, _between(rng, 1e-6, 1e-4)
    phases = {
        "none": np.ones(1),
        "storms": np.array([_between(rng, 1e-6, 1e-2), _between(rng, 0.05, 1)]),
        "phases": _between(rng, 0.05, 0.5, 3),
    }[environment]
    harsh = _between(rng, 5, 50) if environment == "storms" else _between(rng, 1.5, 3)
    sharing = rng.choice([0, 1, 2], size) * (not simple)
    needs_all = size > 1 and environment == "none" and rng.random() < 0.3
    hindered = rng.choice([1, 0.3, 0.0]) if environment == "storms" else 1.0
    return Groups(
        count, limit, failure, repair, sharing, policy, phases, harsh, hindered, needs_all
    )


def _of_groups(groups: Groups, form: str, chain: Callable[[Any], markov.Chain]) -> System:
    with np.printoptions(precision=2):
        text = ", ".join(f"{name} {value}" for name, value in vars(groups).items())
    # A unit that is never repaired leaves the system failed for good.
    measures = tuple(x for x in MEASURES if groups.repair.all() or x != "unavailability")
    longest = 1e7 if groups.repair.all() else 0.05 / groups.failure[0]
    return System(f"{form}: {text}", chain, groups.truth, measures, longest)


def _written(rng: np.random.Generator) -> System:
    groups = _draw_groups(rng, simple=False)
    return _of_groups(groups, "Chain", groups.chain)


def _prism(rng: np.random.Generator) -> System:
    groups = _draw_groups(rng, simple=True)

    def chain(scales: Any) -> markov.Chain:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "model.sm")).write_text(groups.prism())
            return markov.read_prism(path, {"failing": scales[0], "mending": scales[1]}).chain()

    return _of_groups(groups, "PRISM", chain)


def _of_pair(description: str, build: Callable[[Any], Any], longest: float = 1e7) -> System:
    def truth(scales: Any, measure: str, time: Any) -> float:
        return build(scales)[1].solve(measure, time)

    return System(description, lambda scales: build(scales)[0], truth, longest=longest)


def _backlog(rng: np.random.Generator) -> System:
    racks, size, limit = rng.integers(7, 13), rng.integers(10, 40), rng.integers(12, 26)
    rate, feed = _between(rng, 0.05, 0.5) / (racks * size), _between(rng, 1e-9, 1e-4)
    return _of_pair(
        f"backlog({racks}, {size}, {rate:.3g}, {limit}, {feed:.3g})",
        lambda scales: lumped.backlog(racks, size, scales[0] * rate, limit, scales[1] * feed),
    )


def _ageing(rng: np.random.Generator) -> System:
    units, phases, limit = rng.integers(9, 12), rng.integers(1, 3), rng.integers(2, 5)
    wear, inspections = _between(rng, 0.01, 0.1), _between(rng, 0.5, 4)
    return _of_pair(
        f"ageing({units}, {wear:.3g}, {inspections:.3g}, {phases}, {limit})",
        lambda scales: lumped.ageing(
            units, scales[0] * wear, scales[1] * inspections, phases, limit
        ),
    )


def _unequal(rng: np.random.Generator) -> System:
    count, limit, repaired = rng.integers(24, 41), rng.integers(5, 11), rng.random() < 0.6
    failure = _between(rng, 1e-4, 3e-2) * _between(rng, 0.3, 3, count) * (1 if repaired else 1e-2)
    repair = _between(rng, 0.5, 2, count) * repaired

    def truth(scales: Any, measure: str, time: Any) -> float:
        up, back = scales[0] * failure, scales[1] * repair
        return lumped.at_least(up / (up + back) if repaired else -np.expm1(-up * time), limit)

    return System(
        f"{limit} of {count} unequal units, mean rate {failure.mean():.2g}, repaired {repaired}",
        lambda scales: lumped.unequal(scales[0] * failure, scales[1] * repair, limit),
        truth,
        ("unavailability" if repaired else "unreliability",),
        1e3,
    )


_KINDS = (_written, _written, _written, _written, _prism, _backlog, _ageing, _unequal)


def generate(seed: int) -> Trial:
    """A system, a measure of it, and the truth."""
    rng = np.random.default_rng(seed)
    system = _KINDS[rng.integers(len(_KINDS))](rng)
    measure, exact = str(rng.choice(system.measures)), bool(rng.random() > 1 / 3)
    time = _between(rng, 3, system.longest) if measure == "unreliability" else None

    def ask(scales: Any, key: Any) -> Any:
        times = [] if time is None else [time]
        return getattr(markov, measure)(system.chain(scales), *times, key=key, exact=exact)

    def log_truth(scales: np.ndarray) -> float:
        return float(np.log(system.truth(scales, measure, time)))

    scales, slopes = np.ones(2), None
    if rng.random() < 1 / 4:
        steps = _STEP * np.eye(2)
        slopes = np.array([log_truth(scales + h) - log_truth(scales - h) for h in steps]) / (
            2 * _STEP
        )
    options = (
        f"{measure}{f' by {time:.3g}' if time else ''}, {exact=}, gradient={slopes is not None}"
    )
    return Trial(f"{options}; {system.description}", ask, scales, log_truth(scales), slopes)
