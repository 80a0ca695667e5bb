"""Splitting, against lumped twins and closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare
from benchmarks import markov_lumped as lumped
from jaxrare import UnreliableWarning, markov
from jaxrare.core import Run
from jaxrare.markov import Chain, Splitting
from jaxrare.markov.measures import splitting
from jaxrare.markov.measures.splitting import SplittingRun
from jaxrare.markov.model.question import HittingProbability
from tests.markov.oracle import birth_death, measures
from tests.support import assert_matches

KEY = jax.random.key(0)
SLOW, SWEEP = pytest.mark.slow, pytest.mark.sweep
UNREPAIRED = (16, 1e-5, 0.0, 5), (16, 1e-3, 1.0, 6)
BUSY = (2, 1e-5, 1.0, 2), (24, 0.4, 1.0, 19)


def ask(measure, chain, *times, method=None, **options):
    return getattr(markov, measure)(chain, *times, method or Splitting(), key=KEY, **options)


def queue(up, failed, continuous=True):
    """A birth-death chain on 0 to 8, which in discrete time stays put half of the time or more."""

    def transitions(length, up):
        weights = jnp.array([up * (length < 8), 0.4 * (length > 0)])
        return length + np.array([1, -1, 0]), jnp.append(weights, 1 - weights.sum())

    return Chain(transitions, 0, failed, params=up, continuous=continuous)


def queue_truth(measure, up, continuous, time=1):
    return measures(birth_death([up] * 8, [0.4] * 8), [6, 7, 8], continuous, time)[measure]


@SLOW
@pytest.mark.parametrize(
    ("build", "measure", "times"),
    [
        (lambda x: lumped.storms(rate=1e-4 * x[0], onset=1e-5 * x[1]), "mttf", []),
        pytest.param(
            lambda x: lumped.backlog(rate=1e-3 * x[0], feed=1e-7 * x[1]),
            "unavailability",
            [],
            marks=SWEEP,
        ),
        pytest.param(
            lambda x: lumped.ageing(wear=0.02 * x[0], inspections=4 * x[1]),
            "unreliability",
            [200.0],
            marks=SWEEP,
        ),
        pytest.param(
            lambda x: lumped.ageing(wear=0.1 * x[0], inspections=x[1], phases=1),
            "mttf",
            [],
            marks=SWEEP,
        ),
        pytest.param(
            lambda x: lumped.two_kinds(BUSY[0], (24, 0.4 * x[0], x[1], 19)),
            "unavailability",
            [],
            marks=SWEEP,
        ),
    ],
    ids=["storms", "backlog", "ageing mission", "ageing lifetime", "seldom all up"],
)
def test_values_and_gradients(build, measure, times):
    def log_truth(scales):
        return np.log(build(scales)[1].solve(measure, *times))

    scales = np.ones(2)
    result = jaxrare.sensitivity(lambda x, key: ask(measure, build(x)[0], *times), scales, key=KEY)
    assert_matches(result.estimate, log_truth=log_truth(scales), max_error=0.01)
    assert result.estimate.assurance == "pilot"
    slopes = (
        np.array([log_truth(scales + h) - log_truth(scales - h) for h in 1e-4 * np.eye(2)]) / 2e-4
    )
    assert np.all(np.abs(result.log_gradient - slopes) <= 5 * result.log_std_error)
    assert np.all(result.log_std_error <= 0.05 * np.abs(slopes).max())


@SLOW
def test_a_curve_from_a_short_mission_to_a_long_one():
    (chain, twin), times = lumped.two_kinds(*BUSY), np.array([0, 0.2, 5, 1e3, 1e8])
    curve = ask("unreliability", chain, times)
    assert curve.value[0] == 0
    truth = [twin.solve("unreliability", time) for time in times[1:]]
    assert curve.reliable.all() and np.all(curve.rel_error <= 0.01)
    assert np.all(np.abs(curve.value[1:] / np.array(truth) - 1) <= 4.5 * curve.rel_error[1:])


@SLOW
def test_a_hazard_that_is_steady_only_until_units_wear_out():
    """Repaired units fail at a constant rate, and the others later take 13% off the lifetime."""
    chain, twin = lumped.two_kinds((6, 3.5e-4, 0.0, 6), (2, 1.4e-2, 1.0, 2))
    assert_matches(ask("mttf", chain), twin.solve("mttf"), max_error=0.01)


@SLOW
def test_long_missions_share_two_runs(monkeypatch):
    runs, run_sampler = [], splitting.run_sampler
    monkeypatch.setattr(
        splitting, "run_sampler", lambda *args, **more: runs.append(1) or run_sampler(*args, **more)
    )
    times = np.random.default_rng(0).permutation(np.geomspace(1e3, 2e8, 12))

    def pair(rate):
        return lumped.two_kinds((2, rate, 1.0, 2), (24, 0.4, 1.0, 23))

    def log_truth(rate):
        return np.log([pair(rate)[1].solve("unreliability", time) for time in times])

    def curve(rate):
        estimate = ask("unreliability", pair(rate)[0], times)
        return estimate.log_value, estimate

    _, slopes, estimate = jax.jvp(curve, (1e-4,), (1e-4,), has_aux=True)
    assert len(runs) == 2 and estimate.value.max() > 0.9
    assert_matches(estimate, log_truth=log_truth(1e-4), max_error=0.01)
    np.testing.assert_allclose(slopes, (log_truth(1.001e-4) - log_truth(0.999e-4)) / 2e-3, 0.05)


@SWEEP
@pytest.mark.parametrize("measure", ["hitting_probability", "mttf", "unreliability"])
def test_units_that_are_never_repaired(measure):
    (chain, twin), times = lumped.two_kinds(*UNREPAIRED), [1000.0] * (measure == "unreliability")
    assert_matches(ask(measure, chain, *times), twin.solve(measure, *times), max_error=0.01)


@SWEEP
def test_unequal_units_that_no_aggregation_fits():
    failure, repair = np.geomspace(1e-3, 2e-2, 30), np.geomspace(0.5, 2, 30)[np.arange(30) * 7 % 30]
    estimate = markov.unavailability(lumped.unequal(failure, repair, 8), key=KEY)
    assert estimate.method == "Splitting"
    assert_matches(estimate, lumped.at_least(failure / (failure + repair), 8), max_error=0.01)


@SLOW
@pytest.mark.parametrize(
    ("measure", "times"),
    [
        ("unreliability", [np.array([6, 9, 70])]),
        pytest.param("unreliability", [np.array([10**6])], marks=SWEEP),
        pytest.param("hitting_probability", [], marks=SWEEP),
        pytest.param("mttf", [], marks=SWEEP),
        pytest.param("unavailability", [], marks=SWEEP),
    ],
)
def test_discrete_time_with_self_loops(measure, times):
    estimate = ask(measure, queue(0.02, lambda length: length >= 6, False), *times)
    truth = [queue_truth(measure, 0.02, False, time) for time in (times[0] if times else [1])]
    assert_matches(estimate, truth, max_error=0.01)


@SWEEP
def test_the_derivative_in_time():
    chain = queue(0.05, lambda length: length >= 6)
    for time in (3.0, 1e5):
        result = jaxrare.sensitivity(lambda t, key: ask("unreliability", chain, t), time, key=KEY)
        ends = [queue_truth("unreliability", 0.05, True, time * x) for x in (0.999, 1.001)]
        slope = np.diff(np.log(ends))[0] / (0.002 * time)
        assert abs(result.log_gradient - slope) <= min(
            5 * result.log_std_error + 1e-3 * slope, 0.1 * slope
        )


@SLOW
def test_a_wrong_importance_function_adds_no_bias():
    measure = HittingProbability(queue(0.1, lambda length: length >= 6))
    plan = Splitting()._planner(KEY, False)(measure)
    importance = plan.cycles.importance
    noise = np.random.default_rng(0).normal(size=importance.log_value.shape)
    importance = dataclasses.replace(importance, log_value=0.7 * importance.log_value + noise)
    plan = dataclasses.replace(plan, cycles=dataclasses.replace(plan.cycles, importance=importance))
    estimate = SplittingRun(measure, plan, None, 10**5, KEY, Run(rel_error=0.005)).answer()
    assert estimate.samples > 10**4
    assert_matches(estimate, queue_truth("hitting_probability", 0.1, True), max_error=0.005)


@SWEEP
def test_a_score_stands_in_for_margins_that_cannot_be_read():
    chain, twin = lumped.two_kinds((1, 0.0, 1.0, 1), (30, 1e-3, 1.0, 7))
    table = jnp.arange(32) >= 7
    hidden = Chain(
        chain.transitions,
        chain.initial,
        lambda s: table[s.sum()],
        params=chain.params,
        continuous=True,
    )
    estimate = ask("mttf", hidden, method=Splitting(score=lambda state: state.sum()))
    assert_matches(estimate, twin.solve("mttf"), max_error=0.01)


def test_bad_arguments_name_the_cure():
    with pytest.raises(TypeError, match="score must be a function"):
        Splitting(score=3)
    with pytest.raises(ValueError, match=r"score returned shape \(2,\).*one number"):
        ask(
            "mttf",
            queue(0.1, lambda length: length >= 6),
            method=Splitting(lambda s: s * np.ones(2)),
        )
    with pytest.raises(ValueError, match=r"state 0.*rate -"):
        ask("mttf", queue(-0.1, lambda length: length >= 6))


def test_what_cannot_be_sampled_is_flagged_at_once():
    with pytest.warns(UnreliableWarning, match="no way to fail"):
        ask("mttf", queue(0.0, lambda length: length >= 6))
    with pytest.warns(UnreliableWarning, match="raise max_steps"):
        ask("mttf", queue(0.1, lambda length: length >= 6), method=Splitting(max_steps=8))


@SWEEP
def test_a_prepared_method_follows_rates_far_from_its_plan():
    method = Splitting().prepare(lumped.backlog(rate=3e-4)[0], key=KEY)
    mttf = jax.jit(lambda rate: ask("mttf", lumped.backlog(rate=rate)[0], method=method))
    # The feeds make nearly all the failures at the planned rate, and the backlog at the last.
    for rate in (1e-6, 3e-4, 1e-3):
        assert_matches(mttf(rate), lumped.backlog(rate=rate)[1].solve("mttf"), max_error=0.01)


def cooled(fans=24, servers=12, needed=9, trips=False):
    """Servers fail a million times as fast, or trip a switch, once ``needed`` fans are out."""
    unit, is_fan = np.eye(fans + servers + 1, dtype=np.int32), np.arange(fans + servers) < fans

    def transitions(state, _):
        hot = state[:fans].sum() >= needed
        failing = jnp.where(is_fan, 0.02, 1e-7 * jnp.where(hot & (not trips), 1e6, 1))
        rates = jnp.append(jnp.where(state[:-1], 1.0, failing), 1.0 * trips * hot)
        return state ^ unit, rates

    def moves(state):
        out, down, switch = state
        failing = 1e-7 * (1e6 if out >= needed and not trips else 1)
        return [
            ((out + 1, down, switch), (fans - out) * 0.02),
            ((out - 1, down, switch), out),
            ((out, down + 1, switch), (servers - down) * failing),
            ((out, down - 1, switch), down),
            ((out, down, 1), trips and out >= needed),
        ]

    def failed(state):
        return (state[fans:-1].sum() >= 3) | (trips & (state[-1] == 1))

    chain = Chain(transitions, 0 * unit[0], failed, continuous=True)
    return chain, lumped.Twin((0, 0, 0), moves, lambda state: state[1] >= 3 or state[2])


@SWEEP
@pytest.mark.parametrize("trips", [False, True])
def test_a_cause_that_is_far_from_the_start_and_not_in_failed(trips):
    chain, twin = cooled(trips=trips)
    assert_matches(ask("mttf", chain), twin.solve("mttf"), max_error=0.01)


@SWEEP
def test_a_branch_that_gives_no_sign_is_flagged():
    unit = np.eye(60, dtype=np.int32)

    def transitions(down, _):
        return down ^ unit, jnp.where(down, 1.0, 1e-9)

    def failed(down):
        return (down.sum() >= 8) | (down[:7].prod() > 0)

    with pytest.warns(UnreliableWarning, match="one branch of failed"):
        markov.mttf(Chain(transitions, 0 * unit[0], failed, continuous=True), key=KEY)
