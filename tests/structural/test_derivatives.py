"""Gradients where autodiff of g is wrong, and ordinary numerical code inside g."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax.experimental.ode import odeint
from scipy import stats

import jaxrare
from jaxrare import UnreliableWarning, structural
from jaxrare.structural import BlackBox, Problem, failure_probability
from tests.support import approx, assert_matches

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY, TAIL = jax.random.key(0), stats.norm.sf


def slope(g, inputs, at, method=None, samples=2**16):
    def risk(params, key):
        return failure_probability(
            Problem(g, inputs, params=params), method, key=key, samples=samples
        )

    return jaxrare.sensitivity(risk, at, key=KEY)


def assert_slope(result, probability, at, max_error=0.08):
    """Against the derivative of the closed form ``probability``."""
    assert_matches(result.estimate, probability(at))
    for index, step in enumerate(1e-5 * np.eye(np.size(at)).reshape(-1, *np.shape(at))):
        truth = np.log(probability(at + step) / probability(at - step)) / 2e-5
        found, error = (np.ravel(x)[index] for x in (result.log_gradient, result.log_std_error))
        assert abs(found - truth) <= 5.5 * error <= 5.5 * max_error * abs(truth)


def cubic(y, k):
    return k * y + y**3 / 10


def bisected(load, k):
    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        up = cubic(middle, k) < load
        return jnp.where(up, middle, ends[0]), jnp.where(up, ends[1], middle)

    return jax.lax.fori_loop(0, 40, halve, (-20.0, 20.0))[0]


def deflects(k):
    """The probability that the root of cubic(y, k) = X passes 2."""
    return TAIL(cubic(2, k))


@pytest.mark.slow
def test_a_bisection():
    assert_slope(slope(lambda x, k: 2 - bisected(x[0], k), 2, 1.5), deflects, 1.5)


@pytest.mark.slow
def test_a_sampler_that_cannot_take_differences_names_the_parameter():
    def g(x, params):
        return params["limit"] - x[0] - bisected(1.0, params["stiffness"])

    with pytest.warns(UnreliableWarning, match=r"gradient in params\['stiffness'\]") as caught:
        slope(g, 2, {"limit": 4.0, "stiffness": 1.5}, structural.BMM(), samples=2**13)
    assert "limit" not in str(caught[0].message)


@pytest.mark.slow
def test_form_names_the_parameter_too():
    with pytest.warns(UnreliableWarning, match="gradient in params is unsound"):
        slope(lambda x, k: 4 - x[0] - bisected(1.0, k), 2, 1.5, structural.FORM())


@pytest.mark.slow
def test_many_small_jumps_beside_a_smooth_parameter():
    count = np.arange(51)

    def probability(p):
        return stats.binom.pmf(count, 50, TAIL(p[1])) @ TAIL(p[0] - 0.005 * count)

    at = np.array([5.0, 0.0])
    result = slope(lambda x, p: p[0] - x[0] - 0.005 * jnp.sum(x[1:] > p[1]), 51, at)
    assert_slope(result, probability, at)


@pytest.mark.slow
def test_a_switch_and_its_threshold():
    def probability(p):
        return TAIL(p[0]) + TAIL(p[1]) * (TAIL(p[0] - 3) - TAIL(p[0]))

    at = np.array([4.5, 3.5])
    result = slope(lambda x, p: p[0] - x[0] - 3.0 * (x[1] > p[1]), 2, at, samples=2**19)
    assert_slope(result, probability, at)


@pytest.mark.slow
def test_a_black_box_that_prints_three_decimals():
    box = BlackBox(lambda x, a: x[0] - np.round(x[1] / a, 3), vectorized=True)
    inputs = [structural.Normal(300, 20), structural.Normal(200, 15)]
    result = slope(box, inputs, 1.0, samples=2**14)
    assert_slope(result, lambda a: TAIL((300 - 200 / a) / np.hypot(20, 15 / a)), 1.0)


def by_odeint(start, rate):
    return odeint(lambda y, t: -rate * y, start, jnp.array([0.0, 1.0]), rtol=1e-5, atol=1e-5)[-1]


def by_diffrax(start, rate):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(term, diffrax.Bosh3(), 0, 1, 0.125, start, rate, max_steps=8).ys[0]


def by_optimistix(start, rate):
    def residual(y, args):
        return (
            jnp.arcsinh(y * jnp.exp(args[1]))
            + y * jnp.exp(args[1])
            - args[0]
            - jnp.arcsinh(args[0])
        )

    solver = optimistix.Newton(1e-10, 1e-10)
    return optimistix.root_find(residual, solver, 0 * start, (start, rate)).value


def by_linear_solve(start, rate):
    matrix = jnp.exp(rate) * (jnp.eye(3) - jnp.eye(3, k=-1))
    return jnp.linalg.solve(matrix, jnp.array([start, 0, 0]))[-1]


@jax.custom_vjp
def reverse_only(y):
    return jnp.exp(-y)


reverse_only.defvjp(lambda y: (jnp.exp(-y),) * 2, lambda value, change: (-value * change,))


def by_neither_mode(start, rate):
    halved = jax.lax.while_loop(lambda s: s[1] < 2, lambda s: (s[0] / 2, s[1] + 1), (rate, 0))[0]
    return start * reverse_only(4 * halved)


def decayed(rate):
    """The probability that X exp(-rate) passes 2."""
    return TAIL(2 * np.exp(rate))


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [
        by_odeint,
        by_linear_solve,
        *(
            pytest.param(x, marks=pytest.mark.sweep)
            for x in (by_diffrax, by_optimistix, by_neither_mode)
        ),
    ],
)
def test_numerical_code_in_g(solve):
    result = slope(lambda x, rate: 2 - solve(x[0], rate), 2, 0.5, samples=2**12)
    assert_slope(result, decayed, 0.5)


@pytest.mark.slow
def test_a_design_point_moves_through_a_reverse_only_rule():
    def beta(rate):
        problem = Problem(lambda x: 2 - x[0] * reverse_only(rate), 2)
        return structural.design_points(problem).beta[0]

    assert jax.value_and_grad(beta)(0.5) == approx((2 * np.exp(0.5),) * 2, rel=1e-5)


@pytest.mark.slow
def test_a_minor_mode_in_the_corner_of_a_switch():
    """It holds 0.5% of the probability. Its heaviest draws lie where the arcs are shortest."""

    def problem(p):
        def g(x, p):
            return jnp.minimum(p[0] - x[0], p[1] - x[1] - 7.5 * (x[2] > 3.1))

        return Problem(g, 10, params=p)

    at = np.array([3.3, 10.3])
    method = structural.Auto().prepare(problem(at), key=KEY)

    def risk(p, key):
        return failure_probability(problem(p), method, key=key, samples=2**15)

    results = [jaxrare.sensitivity(risk, at, key=key) for key in jax.random.split(KEY, 16)]
    found, errors = np.array([[x.gradient[1], x.std_error[1]] for x in results]).T
    truth = -stats.norm.cdf(3.3) * TAIL(3.1) * stats.norm.pdf(2.8)
    assert np.sum(abs(found - truth) > 3 * errors) <= 3
    assert abs(found.mean() - truth) < 4.5 * np.linalg.norm(errors) / 16 < 0.3 * abs(truth)


@pytest.mark.slow
def test_a_thin_shell():
    def probability(p):
        return stats.chi(3).sf(p[0] - p[1]) - stats.chi(3).sf(p[0] + p[1])

    at = np.array([5.0, 0.1])
    assert_slope(slope(lambda x, p: abs(jnp.linalg.norm(x) - p[0]) - p[1], 3, at), probability, at)


@pytest.mark.slow
def test_a_loose_target_still_resolves_the_minor_modes():
    """Each of eleven holds 1% of the probability."""

    def risk(betas, key):
        problem = Problem(lambda x, betas: jnp.min(betas - x), 12, params=betas)
        return failure_probability(problem, key=key, rel_error=0.2)

    at = np.array([4.0, *[4.95] * 11])
    result = jaxrare.sensitivity(risk, at, key=KEY)
    assert result.estimate.samples > 2**16
    assert_slope(result, lambda betas: -np.expm1(stats.norm.logcdf(betas).sum()), at, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("in_jit", [False, pytest.param(True, marks=pytest.mark.sweep)])
def test_the_threshold_of_one_minor_switch_among_many_modes(in_jit):
    """Few points feel the threshold, so the mean motion of the surface asks for a long step."""

    def problem(p):
        def g(x, p):
            return jnp.minimum(jnp.min(5.2 - x[2:]), 8 - x[0] - 9 * (300 + 3 * x[1] > p))

        return Problem(g, 30, params=p)

    def probability(p):
        return 28 * TAIL(5.2) + TAIL((p - 300) / 3) * TAIL(-1)

    method = structural.Auto().prepare(problem(316.0), key=KEY)

    def risk(p, key):
        return failure_probability(problem(p), method, key=key, samples=2**18)

    ask = jax.jit(jaxrare.sensitivity, static_argnums=0) if in_jit else jaxrare.sensitivity
    assert_slope(ask(risk, 316.0, key=KEY), probability, 316.0, 0.15)
