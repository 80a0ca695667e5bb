"""The host's solvers, on chains large enough to leave the dense ones."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import sparse

from jaxrare import TooLarge, markov
from jaxrare.markov import Chain, Exact
from jaxrare.markov.exact.solvers import linear
from jaxrare.markov.exact.solvers.system import Budget, System
from tests.markov.exact.chains import (
    ladder,
    ladder_truth,
    log,
    matrix_truth,
    stiff_matrix,
    units,
    units_unreliability,
)
from tests.support import approx

MEASURES = ["hitting_probability", "mttf", "unavailability", "unreliability"]


def assert_bounded(estimate, truth, most=1e-8):
    low, high = estimate.bounds
    assert estimate.reliable and estimate.assurance == "bounded"
    assert low <= float(truth) <= high and 0 < estimate.rel_error < most


def pairs(count, failure, needed):
    """Units that are up or down, each with its own repairer. Only the number down matters."""

    def transitions(down, rates):
        return down ^ np.eye(count, dtype=int), jnp.where(down, 1.0, rates)

    initial = np.zeros(count, int)
    return Chain(transitions, initial, lambda x: x.sum() >= needed, params=failure, continuous=True)


def pairs_truth(measure, count, failure, needed):
    weights = [mp.binomial(count, k) * mp.mpf(failure) ** k for k in range(count + 1)]
    if measure == "unavailability":
        return mp.fsum(weights[needed:]) / mp.fsum(weights)
    flows = [weights[k] * (count - k) * failure for k in range(needed)]
    if measure == "mttf":
        return mp.fsum(mp.fsum(weights[: k + 1]) / flows[k] for k in range(needed))
    return 1 / mp.fsum(flows[0] / flow for flow in flows)


@pytest.mark.slow
@pytest.mark.parametrize("measure", MEASURES)
def test_random_stiff_and_reducible_chains(measure):
    rng, failed = np.random.default_rng(3), np.arange(7) >= 5
    for density in np.linspace(0.15, 0.6, 12):
        rates, time = stiff_matrix(rng, 7, density), 10.0 ** rng.uniform(-6, 18)
        chain = Chain.from_matrix(rates, 0, failed, continuous=True)
        estimate = getattr(Exact(), measure)(chain, *[time] * (measure == "unreliability"))
        truth = log(matrix_truth(measure, rates, failed, time))
        np.testing.assert_allclose(estimate.log_value, truth, rtol=0, atol=1e-12)


@pytest.mark.parametrize("measure", MEASURES[:3])
@pytest.mark.parametrize("failure", [1e-12, 0.7])
def test_iteration_keeps_its_bound_and_its_gradient_on_a_stiff_chain(measure, failure):
    def solve(rate):
        estimate = getattr(Exact(), measure)(pairs(12, rate, 9))
        return estimate.log_value, estimate

    slope, estimate = jax.grad(solve, has_aux=True)(failure)
    assert_bounded(estimate, pairs_truth(measure, 12, failure, 9))
    truth = mp.diff(lambda x: mp.log(pairs_truth(measure, 12, x, 9)), failure, h=1e-30)
    assert slope == approx(float(truth), rel=1e-9)


def test_iteration_on_a_chain_with_several_wells(monkeypatch):
    # Three copies of a cube, between which the chain moves once in 1e14 jumps.
    rng, cube = np.random.default_rng(0), 2**7
    moves = [
        (well * cube + x, well * cube + (x ^ 1 << bit), 1.0 if x >> bit & 1 else 1e-2)
        for well, x, bit in itertools.product(range(3), range(cube), range(7))
    ]
    moves += [(x, (x + cube) % (3 * cube), 1e-16 * rng.random()) for x in range(3 * cube)]
    rows, columns, rates = zip(*moves, strict=True)
    exits = 1e-9 * (np.arange(3 * cube) == 3 * cube - 1)
    system, source = System(sparse.csr_array((rates, (rows, columns))), exits), rng.random(3 * cube)
    eliminated = linear.LinearSolver(system, Budget(1e12))
    monkeypatch.setattr(linear, "_is_cheap", lambda system: False)
    iterated = linear.LinearSolver(system, Budget(1e12))
    (truth, no_error), (values, error) = eliminated.accrued(source), iterated.accrued(source)
    assert no_error == 0 and np.abs(values / truth - 1).max() <= error < 1e-9
    np.testing.assert_allclose(iterated.occupation(source), eliminated.occupation(source), 1e-10)


@pytest.mark.parametrize("measure", ["hitting_probability", "mttf", "unavailability"])
def test_iteration_with_no_copy_of_the_rates(measure, monkeypatch):
    unit = np.eye(8, dtype=np.int32)

    def transitions(down, rate):
        return down ^ unit, jnp.where(down, 1.0, rate * np.arange(1, 9))

    def answer(rate):
        chain = Chain(transitions, 0 * unit[0], lambda s: s.sum() > 6, params=rate, continuous=True)
        estimate = getattr(markov, measure)(chain, Exact())
        return estimate.log_value, estimate.assurance

    def both(assurance):
        value, slope, found = jax.jvp(answer, (1e-4,), (1e-4,), has_aux=True)
        assert found == assurance
        return [value, slope]

    eliminated = both("exact")
    monkeypatch.setattr(linear, "_MOST_COPIED", 0)
    np.testing.assert_allclose(both("bounded"), eliminated, 1e-9)


def test_a_long_queue_is_eliminated_exactly():
    estimate = Exact().mttf(ladder(50_000, 1.0))
    assert estimate.value == approx(50_000 * 50_001 / 2, rel=1e-10)
    assert estimate.assurance == "exact"


@pytest.mark.slow
@pytest.mark.parametrize("time", [0.01, 30.0, 1e5, 1e8])
def test_stepping_with_its_gradient(time):
    def solve(x):
        estimate = Exact().unreliability(units(7, x[0], x[1]), x[2])
        return estimate.log_value, estimate

    def truth(*x):
        return mp.log(units_unreliability(7, *x))

    x = np.array([1e-4, 1.0, time])
    gradient, estimate = jax.grad(solve, has_aux=True)(x)
    assert estimate.reliable and estimate.log_value == approx(float(truth(*x)), abs=1e-9)
    if estimate.rel_error > 0:
        assert_bounded(estimate, mp.exp(truth(*x)), most=1e-4)
    scaled = [lambda s, i=i: truth(*(x * np.where(np.arange(3) == i, s, 1))) for i in range(3)]
    slopes = [float(mp.diff(function, 1, h=1e-12)) for function in scaled]
    np.testing.assert_allclose(gradient * x, slopes, atol=1e-8)


def test_squaring_with_its_gradient_at_several_times():
    times = np.array([0.0, 2.0, 1e30])

    def values(failure, times):
        return Exact().unreliability(units(2, failure, 1.0), times).value

    by_rate, by_time = jax.jacrev(values, (0, 1))(1e-11, times)
    for place, time in enumerate(times):
        in_rate = mp.diff(lambda x, t=time: units_unreliability(2, x, 1, t), 1e-11, h=1e-30)
        in_time = mp.diff(lambda t: units_unreliability(2, 1e-11, 1, t), time, h=time * 1e-20 or 1)
        assert by_rate[place] == approx(float(in_rate), rel=1e-10)
        assert by_time[place] == approx(np.eye(3)[place] * float(in_time) * (time > 0), rel=1e-10)


@pytest.mark.slow
def test_second_derivatives_go_to_the_traced_path():
    curvature = jax.hessian(lambda up: Exact().mttf(ladder(3, up)).value)(0.1)
    assert curvature == approx(float(mp.diff(lambda u: ladder_truth("mttf", 3, u), 0.1, 2)))


def test_the_default_gives_up_on_a_huge_chain_before_a_million_states():
    method = markov.methods.exact.first_attempt(markov.model.question.Measure(ladder(1, 1.0)))
    with pytest.raises(TooLarge, match=r"more than \d{1,3},\d{3} states"):
        method.unavailability(units(17, 1e-3, 1.0))
