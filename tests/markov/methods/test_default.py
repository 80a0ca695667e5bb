"""The default on chains with slow ways to fail, or that seldom regenerate, and prepared methods."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare
from benchmarks import markov_lumped as lumped
from benchmarks import markov_models as models
from jaxrare import UnreliableWarning, markov
from jaxrare.markov.planning.aggregation.lumping import find_lumping
from tests.support import approx, assert_matches

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY = jax.random.key(0)
SLOW, SWEEP = pytest.mark.slow, pytest.mark.sweep
HARD = {
    "backlog mttf": (lumped.backlog, "mttf"),
    "backlog unavailability": (lumped.backlog, "unavailability"),
    "storms": (lumped.storms, "mttf"),
    "ageing": (lumped.ageing, "unreliability", 200.0),
    "unrepaired": (
        lambda: lumped.two_kinds((16, 1e-5, 0.0, 5), (16, 1e-3, 1.0, 6)),
        "unreliability",
        1000.0,
    ),
    "seldom all up": (
        lambda: lumped.two_kinds((2, 1e-7, 1.0, 2), (200, 0.05, 1.0, 36)),
        "unavailability",
    ),
}


def hard(name, method=None, **options):
    build, measure, *times = HARD[name]
    chain, twin = build()
    estimate = getattr(markov, measure)(chain, *times, method, key=KEY, **options)
    return estimate, twin.solve(measure, *times)


@SLOW
@pytest.mark.parametrize(
    "name", [x if x in ("backlog mttf", "ageing") else pytest.param(x, marks=SWEEP) for x in HARD]
)
def test_the_default_lumps_the_hard_cases(name):
    estimate, truth = hard(name)
    assert (estimate.method, estimate.assurance) == ("Lumping", "pilot")
    assert estimate.reliable and estimate.value == approx(truth, rel=1e-6)


@SWEEP
@pytest.mark.parametrize("name", HARD)
def test_the_default_sampler_on_the_hard_cases(name):
    # These paths are long, and would take a quarter of an hour without the optimiser.
    jax.config.update("jax_disable_most_optimizations", False)
    estimate, truth = hard(name, exact=False)
    assert estimate.method == "Splitting" and estimate.bounds[0] <= truth <= estimate.bounds[1]
    assert_matches(estimate, truth, max_error=0.01)


@SLOW
def test_a_path_method_that_misses_the_backlog_is_flagged():
    with pytest.warns(UnreliableWarning, match="pilot that does not use the plan"):
        estimate, truth = hard("backlog mttf", markov.ZVA(), samples=2**14)
    assert estimate.value > 2 * truth


@SWEEP
@pytest.mark.filterwarnings("ignore::jaxrare.UnreliableWarning")
def test_failure_biasing_is_right_or_flagged_on_the_backlog():
    estimate, truth = hard("backlog mttf", markov.FailureBiasing(), samples=2**14)
    if estimate.reliable:
        assert_matches(estimate, truth, max_error=0.15)


@SLOW
def test_the_gradient_of_a_lumped_chain():
    def log_truth(rate):
        return np.log(lumped.storms(rate=rate)[1].solve("mttf"))

    result = jaxrare.sensitivity(
        lambda x, key: markov.mttf(lumped.storms(rate=x)[0]), 1e-4, key=KEY
    )
    assert result.estimate.method == "Lumping"
    assert result.log_gradient == approx(
        (log_truth(1.0001e-4) - log_truth(0.9999e-4)) / 2e-8, rel=1e-5
    )


def test_units_that_only_seem_alike_are_not_lumped():
    unit = np.eye(30, dtype=np.int32)

    def transitions(down, strain):
        # Units 3 and 7 share a duct, and the others suffer when both are out.
        return down ^ unit, jnp.where(down, 1.0, 1e-3 * (1 + strain * down[3] * down[7]))

    def cells(strain):
        chain = markov.Chain(
            transitions, 0 * unit[0], lambda s: s.sum() >= 6, params=strain, continuous=True
        )
        return len(find_lumping(chain, through_failure=False, reused=False).states)

    assert cells(0.0) == 7
    with pytest.raises(jaxrare.TooLarge, match="No lumping"):
        cells(1e-3)


def test_a_lumping_must_hold_for_each_number_that_is_differentiated():
    def cells(rates):
        return len(find_lumping(lumped.unequal(rates, 1.0, 5), False, False).states) * rates.sum()

    assert cells(np.full(24, 0.125)) == 6 * 3
    with pytest.raises(jaxrare.TooLarge, match="No lumping"):
        jax.grad(cells)(np.full(24, 0.125))


@SLOW
def test_a_list_of_times_gets_the_answers_of_each_time_alone():
    chain, twin = lumped.two_kinds((2, 1e-9, 1.0, 2), (3, 1e-3, 1.0, 3))
    curve = markov.unreliability(chain, [[10.0, 1e9]], key=KEY, exact=False)
    assert_matches(curve, [[twin.solve("unreliability", time) for time in (10, 1e9)]])
    assert curve.log_value[0, 1] == markov.unreliability(chain, 1e9, key=KEY, exact=False).log_value
    assert jax.tree.map(lambda leaf: leaf[0, 1], curve).log_value == curve.log_value[0, 1]


@pytest.mark.parametrize("method", [markov.ZVA(), pytest.param(markov.Splitting(), marks=SWEEP)])
def test_the_share_of_a_set_that_holds_the_initial_state(method):
    chain = markov.Chain.from_matrix(
        [[0, 1e-3, 0], [1, 0, 1e-3], [0, 1, 0]], 0, [0, 1], continuous=True
    )
    estimate = markov.unavailability(chain, method, key=KEY)
    assert_matches(estimate, 1 - 1e-6 / (1 + 1e-3 + 1e-6), max_error=1e-7)


@SLOW
def test_plans_of_one_chain_pickle_and_share_their_compiled_code():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def risk(method, eps):
        return markov.hitting_probability(models.paper_queue(eps), method, key=KEY)

    for eps in (1e-2, 1e-3):
        method = pickle.loads(
            pickle.dumps(markov.Auto(exact=False).prepare(models.paper_queue(eps)))
        )
        assert_matches(risk(method, eps), eps**3 / (1 - 2 * eps + 2 * eps**2))


@SWEEP
def test_prepared_zva_notices_when_another_way_of_failing_takes_over():
    def chain(rate):
        return lumped.backlog(racks=1, size=200, rate=rate)[0]

    method = markov.ZVA().prepare(chain(1e-4))
    mttf = jax.jit(lambda rate: markov.mttf(chain(rate), method, key=KEY, samples=2**15))
    assert_matches(mttf(1e-6), lumped.backlog(rate=1e-6)[1].solve("mttf"))
    assert "prepare it again" in mttf(1e-3).diagnosis


@pytest.mark.slow
def test_a_chain_that_must_be_sampled_asks_for_a_key():
    rates = np.linspace(1e-3, 2e-3, 40)
    with pytest.raises(ValueError, match="pass key="):
        markov.mttf(lumped.unequal(rates, 1.0, 12))
