"""Calls to a black box: ActiveLearning and FORM, beside OpenTURNS and published counts.

    python -m benchmarks.solver_calls [NAME ...] [--keys 3] [--first-key 0] [--no-peers]

The published counts are round figures for AK-MCS, of B. Echard, N. Gayton and
M. Lemaire, "AK-MCS: An active learning reliability method combining Kriging and Monte Carlo
Simulation", Structural Safety 33(2), 2011. They are for that paper's own accuracy, not for 5%.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

from jaxrare import structural


def four_branch(x):
    curved, along = 3 + 0.1 * (x[0] - x[1]) ** 2, (x[0] + x[1]) / 2**0.5
    return np.minimum(curved - abs(along), 7 / 2**0.5 - abs(x[0] - x[1]))


def oscillator(x):
    mass, c1, c2, reach, force, duration = x
    omega = np.sqrt((c1 + c2) / mass)
    return 3 * reach - abs(2 * force / (mass * omega**2) * np.sin(omega * duration / 2))


def rastrigin(x):
    return 10 - sum(xi**2 - 5 * np.cos(2 * np.pi * xi) for xi in x)


def truss(x):
    """A Warren truss of 23 bars, 24 m by 2 m, may sag 0.11 m under six loads on its top nodes.

    The sag is by virtual work, with the bars' forces from the statics of a determinate truss.
    """
    chord_modulus, web_modulus, chord_area, web_area, *loads = x
    chords = np.tensordot([36, 100, 140, 140, 100, 36], loads, 1) / (chord_modulus * chord_area)
    webs = 8**0.5 * np.tensordot([1, 3, 5, 5, 3, 1], loads, 1) / (web_modulus * web_area)
    return 0.11 - chords - webs


def two_modes(x):
    return np.minimum(6 - x[0], 6.1 + (x[1] + x[2]) / 2**0.5)


def normals(*moments):
    return [stats.norm(*pair) for pair in moments]


def lognormal(mean, std):
    variance = np.log1p((std / mean) ** 2)
    return stats.lognorm(variance**0.5, scale=mean * np.exp(-variance / 2))


def gumbel(mean, std):
    scale = std * 6**0.5 / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


class Case(NamedTuple):
    g: Callable[..., Any]
    inputs: list[Any]
    truth: float
    allowed: int
    published: int | None = None
    one_mode: bool = True


def _oscillator_inputs(*force):
    return normals((1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), force, (1, 0.2))


_TRUSS_INPUTS = [
    *[lognormal(2.1e11, 2.1e10)] * 2,
    lognormal(2e-3, 2e-4),
    lognormal(1e-3, 1e-4),
    *[gumbel(5e4, 7.5e3)] * 6,
]
# The truths are from crude or conditional Monte Carlo, to 0.3% or better; the last is exact.
CASES = {
    "four_branch": Case(four_branch, normals((0, 1), (0, 1)), 2.2225e-3, 120, 100, False),
    "oscillator": Case(oscillator, _oscillator_inputs(1, 0.2), 2.8594e-2, 75, 60),
    "rare_oscillator": Case(oscillator, _oscillator_inputs(0.6, 0.1), 9.132e-6, 150),
    "rastrigin": Case(rastrigin, normals((0, 1), (0, 1)), 7.2999e-2, 550, None, False),
    "truss": Case(truss, _TRUSS_INPUTS, 8.809e-3, 300),
    "two_modes": Case(
        two_modes, normals(*[(0, 1)] * 4), stats.norm.sf([6, 6.1]).sum(), 200, None, False
    ),
}


class Timed:
    """A solver that notes the processor time of each call."""

    def __init__(self, g):
        self.g, self.times = g, []

    def __call__(self, x):
        self.times.append(time.process_time())
        return self.g(x)


def active_learning(case, seeds):
    solver, rows = Timed(case.g), []
    problem = structural.Problem(structural.BlackBox(solver), case.inputs)
    for seed in seeds:
        solver.times.clear()
        key, method = jax.random.key(seed), structural.ActiveLearning()
        estimate = structural.failure_probability(problem, method, key=key, rel_error=0.05)
        sigmas = abs(float(estimate.log_value) - np.log(case.truth)) / float(estimate.rel_error)
        gaps = np.diff(solver.times)
        rows.append([len(solver.times), bool(estimate.reliable), sigmas, gaps.mean(), gaps.max()])
    calls, reliable, sigmas, mean_gap, longest_gap = np.transpose(rows)
    return (
        f"calls {np.median(calls):.0f} ({calls.min():.0f} to {calls.max():.0f}); of {len(calls)} "
        f"keys {np.sum((calls <= case.allowed) * reliable):.0f} reliable within {case.allowed}, "
        f"{np.sum(sigmas < 1.96)} covered, {np.sum((sigmas > 5) * reliable):.0f} confidently wrong "
        f"(worst {sigmas.max():.1f} errors); CPU between calls {mean_gap.mean():.2f} s, at most "
        f"{longest_gap.max():.1f} s"
    )


def form(case):
    problem = structural.Problem(structural.BlackBox(case.g), case.inputs)
    method = structural.FORM(start=[law.mean() for law in case.inputs])
    details = structural.failure_probability(problem, method).details
    return f"{details['calls']:.0f} calls, beta {details['beta']:.4f}"


def openturns_event(case, solver):
    import openturns as ot

    laws = ot.JointDistribution([ot.Distribution(ot.SciPyDistribution(x)) for x in case.inputs])
    g = ot.PythonFunction(len(case.inputs), 1, lambda x: [float(solver(np.array(x)))])
    margin = ot.CompositeRandomVector(g, ot.RandomVector(laws))
    return ot, ot.ThresholdEvent(margin, ot.LessOrEqual(), 0.0)


def openturns_form(case, name):
    solver = Timed(case.g)
    ot, event = openturns_event(case, solver)
    optimiser = getattr(ot, name)()
    optimiser.setStartingPoint([law.mean() for law in case.inputs])
    analysis = ot.FORM(optimiser, event)
    try:
        analysis.run()
    except RuntimeError:
        return f"{name} gave up after {len(solver.times)} calls"
    beta = analysis.getResult().getHasoferReliabilityIndex()
    return f"{name} {len(solver.times)} calls, beta {beta:.4f}"


def openturns_subset(case):
    """The calls for 5%, scaled from one run, since its error falls as their square root."""
    solver = Timed(case.g)
    ot, event = openturns_event(case, solver)
    ot.RandomGenerator.SetSeed(0)
    sampler = ot.SubsetSampling(event)
    sampler.setMaximumOuterSampling(500)
    sampler.run()
    return len(solver.times) * (sampler.getResult().getCoefficientOfVariation() / 0.05) ** 2


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--keys", type=int, default=3)
    parser.add_argument("--first-key", type=int, default=0)
    parser.add_argument("--no-peers", action="store_true", help="leave out FORM and OpenTURNS")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for name in args.names:
        case, seeds = CASES[name], range(args.first_key, args.first_key + args.keys)
        print(name)
        if seeds:
            print(f"  ActiveLearning to 5%: {active_learning(case, seeds)}", flush=True)
        if case.published:
            print(f"  Published AK-MCS: about {case.published} calls")
        if not args.no_peers:
            print(f"  OpenTURNS subset sampling to 5%: about {openturns_subset(case):,.0f} calls")
        if case.one_mode and not args.no_peers:
            peers = (openturns_form(case, solver) for solver in ("AbdoRackwitz", "Cobyla"))
            print(f"  FORM from the mean: {form(case)}; OpenTURNS: {'; '.join(peers)}", flush=True)


if __name__ == "__main__":
    main()
