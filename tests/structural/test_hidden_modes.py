"""Ways to fail that g's slope does not lead to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from benchmarks import first_passage
from jaxrare import UnreliableWarning
from jaxrare.structural import Auto, BlackBox, Parallel, Problem, Series, failure_probability
from jaxrare.structural.planning.proposal.explorer import Effort
from tests.support import assert_matches

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY, TAIL = jax.random.key(0), stats.norm.sf
INPUTS = 30
SINGLE = np.eye(INPUTS)[0]
DENSE = np.resize([1.0, -1.0], INPUTS) / INPUTS**0.5


def switched(x, params):
    beta, direction, load, low, high, drop = params
    return beta - load @ x - drop * ((direction @ x > low) & (direction @ x < high))


def opaque(g):
    """``g`` inside a loop, whose branches the planner cannot read."""
    return lambda x, params: jax.lax.map(lambda x: g(x, params), x[None])[0]


def switch_problem(beta, direction, low, high, drop):
    """A load that is on while one combination of the inputs lies in a band; and the truth."""
    load = 1 - direction.sum() * direction
    params = beta, direction, load / np.linalg.norm(load), low, high, drop
    on = TAIL(low) - TAIL(high)
    truth = (1 - on) * TAIL(beta) + on * TAIL(beta - drop)
    return Problem(opaque(switched), INPUTS, params=params), truth


@pytest.mark.slow
@pytest.mark.parametrize(
    "numbers",
    [
        (5.2, SINGLE, 4.75, 99.0, 4.0),
        (6.0, -SINGLE, 5.2, 99.0, 8.0),
        (6.0, SINGLE, 3.0, 99.0, 1.5),
        (6.0, DENSE, 5.2, 99.0, 8.0),
        (6.0, SINGLE, 5.0, 5.3, 8.0),
    ],
    ids=["rare", "rare_and_large", "small", "on_every_input", "resonance"],
)
def test_a_load_that_is_nearly_always_off(numbers):
    problem, truth = switch_problem(*numbers)
    for key in jax.random.split(KEY, 2):
        estimate = failure_probability(problem, key=key, rel_error=0.03)
        assert_matches(estimate, truth)
        assert estimate.assurance == "pilot"


def test_a_mode_that_planning_had_no_turn_to_learn_is_flagged(monkeypatch):
    usual = Effort.on
    monkeypatch.setattr(Effort, "on", lambda surface: usual(surface)._replace(rounds=1))
    method = Auto().prepare(switch_problem(6.0, SINGLE, 30.0, 99.0, 8.0)[0], key=KEY)
    problem = switch_problem(6.0, SINGLE, 5.2, 99.0, 8.0)[0]
    with pytest.warns(UnreliableWarning, match="seldom draws"):
        assert failure_probability(problem, method, key=KEY, samples=2**15).assurance == "none"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_units_of_a_member_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    betas, units = rng.uniform(4.5, 5.3, 20), 10 ** rng.uniform(-3, 8, 20)
    problem = Problem(opaque(lambda x, p: jnp.min(p[1] * (p[0] - x))), 20, params=(betas, units))
    estimate = failure_probability(problem, key=KEY, rel_error=0.02)
    assert_matches(estimate, -np.expm1(stats.norm.logcdf(betas).sum()))
    assert estimate.details["calls"] < 10**6


@pytest.mark.slow
def test_each_member_of_a_series_is_searched_by_itself():
    """The second fails only where 28 inputs are all small, and its units hide it until it does."""
    system = Series(lambda x: 5.5 - x[0], lambda x: 1e9 * (2.5 - x[1] + 0.12 * x[2:] @ x[2:]))
    radius = np.linspace(0, 12, 2001)
    second = np.trapezoid(stats.chi(28).pdf(radius) * TAIL(2.5 + 0.12 * radius**2), radius)
    estimate = failure_probability(Problem(system, INPUTS), key=KEY, rel_error=0.03)
    assert_matches(estimate, TAIL(5.5) + second)


@pytest.mark.slow
def test_a_switch_behind_rotation_curvature_and_units():
    """Nothing in the values of g points to it: only its branches do."""
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((100, 3)))[0].T

    def g(x):
        along = axes @ x
        bowl = 0.03 * (x @ x - along @ along - 97)
        return jnp.minimum(
            1e-3 * (5.4 - along[0]), 1e6 * (8 + bowl - along[1] - 7 * (along[2] > 4.6))
        )

    square = np.linspace(20, 250, 2001)
    on, off = (
        np.trapezoid(stats.chi2(97).pdf(square) * TAIL(level + 0.03 * (square - 97)), square)
        for level in (1, 8)
    )
    truth = TAIL(5.4) + TAIL(4.6) * on + off
    assert_matches(failure_probability(Problem(g, 100), key=KEY, rel_error=0.03), truth)


@pytest.mark.slow
def test_a_parallel_pair_inside_a_series_in_many_inputs():
    first, second, third = np.linalg.qr(np.random.default_rng(1).standard_normal((150, 3)))[0].T
    pair = Parallel(lambda x: 1e5 * (3.5 - first @ x), lambda x: 1e8 * (3.6 - second @ x))
    problem = Problem(Series(lambda x: 5.5 - third @ x, pair), 150)
    estimate = failure_probability(problem, key=KEY, rel_error=0.03)
    assert_matches(estimate, TAIL(5.5) + TAIL(3.5) * TAIL(3.6))


def test_a_solver_is_not_sent_to_absurd_inputs():
    seen = []

    def g(x):
        seen.append(abs(x).max())
        return 4 - (x[0] + x[1]) / 2**0.5

    problem = Problem(BlackBox(g, vectorized=True), 2)
    assert_matches(failure_probability(problem, key=KEY, rel_error=0.05), TAIL(4))
    assert max(seen) < 11


@pytest.mark.sweep
def test_first_passage_with_hundreds_of_design_points():
    truth, error = first_passage.reference()
    estimate = failure_probability(first_passage.problem(), key=KEY)
    assert estimate.reliable and estimate.method == "ImportanceSampling"
    assert abs(estimate.value / truth - 1) < 4.5 * np.hypot(0.01, error)
    assert estimate.details["calls"] < 200_000
