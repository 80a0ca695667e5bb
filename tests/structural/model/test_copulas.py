"""Copulas against their closed forms, far into both tails."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrare
from jaxrare import structural
from jaxrare.structural import ClaytonCopula, FrankCopula, GumbelCopula, Problem, StudentCopula
from jaxrare.structural.model.inputs.student import Scores
from tests.support import approx, assert_matches

pytestmark = pytest.mark.usefixtures("quick_compilation")


def clayton(theta, *v):
    return (sum(x**-theta - 1 for x in v) + 1) ** (-1 / theta)


def gumbel(theta, *v):
    return mpmath.exp(-(sum((-mpmath.log(x)) ** theta for x in v) ** (1 / theta)))


def frank(theta, *v):
    scale = mpmath.expm1(-theta)
    return -mpmath.log1p(scale * mpmath.fprod(mpmath.expm1(-theta * x) / scale for x in v)) / theta


def last_score(copula, theta, *z):
    """Rosenblatt's score of the last input, from the copula's own mixed derivatives."""
    *earlier, last = map(mpmath.ncdf, z)

    def density(last):
        return mpmath.diff(lambda *v: copula(theta, *v, last), earlier, [1] * len(earlier))

    return mpmath.sqrt(2) * mpmath.erfinv(2 * density(last) / density(mpmath.mpf(1)) - 1)


POINTS = np.array([[0.3, -1.0, 0.8], [6.0, 5.0, 7.0], [-7.0, -6.0, -5.0], [-6.0, 6.0, 1.0]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "closed_form", "theta", "size"),
    [
        (ClaytonCopula, clayton, 2.0, 3),
        (GumbelCopula, gumbel, 1.7, 3),
        (FrankCopula, frank, 6.0, 3),
        pytest.param(FrankCopula, frank, -4.0, 2, marks=pytest.mark.sweep),
    ],
)
def test_rosenblatts_map_and_its_derivative(kind, closed_form, theta, size):
    u = POINTS[:, :size]

    @jax.jit
    def maps(theta):
        def problem(theta):
            return Problem(lambda x: x[0], size, copula=kind(theta))

        z, slope = jax.jvp(lambda theta: problem(theta).to_physical(u), (theta,), (1.0,))
        return z, slope, problem(theta).to_standard(z)

    z, slopes, back = maps(theta)
    np.testing.assert_allclose(back, u, atol=1e-8)
    with mpmath.workdps(120):
        for point, slope, score in zip(z.tolist(), slopes.tolist(), u[:, -1], strict=True):
            assert float(last_score(closed_form, theta, *point)) == approx(score, rel=1e-8)
            # Along the derivative, the score stays put.
            step = mpmath.mpf(1e-6)
            moved = [a + step * b for a, b in zip(point, slope, strict=True)]
            assert abs(last_score(closed_form, theta + step, *moved) - score) < 1e-9


@pytest.mark.sweep
@pytest.mark.parametrize("copula", [ClaytonCopula(8.0), GumbelCopula(1.0), FrankCopula(40.0)])
def test_float32_stays_finite_and_agrees(copula):
    u = 4 * np.random.default_rng(0).standard_normal((64, 4)).clip(-2, 2)
    exact = Problem(lambda x: x[0], 4, copula=copula).to_physical(u)
    with jax.enable_x64(False):
        rough = Problem(lambda x: x[0], 4, copula=copula).to_physical(u)
    assert rough.dtype == np.float32
    np.testing.assert_allclose(rough, exact, atol=5e-3, equal_nan=False)


@pytest.mark.slow
def test_students_map_on_some_of_the_inputs():
    inputs = {"a": stats.norm(), "b": stats.norm(), "c": stats.norm(), "fixed": 1.0}
    copula = StudentCopula(3, between=["c", "a"])
    problem = Problem(lambda x: 1.0, inputs, copula=copula, copula_correlation={("a", "c"): 0.6})
    x = problem.to_physical(POINTS)
    first, second = (np.sign(x[k]) * stats.t.isf(stats.norm.sf(abs(x[k])), 3) for k in "ca")
    given = (second - 0.6 * first) / np.sqrt(0.64 * (3 + first**2) / 4)
    scores = np.sign(given) * stats.norm.isf(stats.t.sf(abs(given), 4))
    np.testing.assert_allclose(np.transpose([scores, x["b"], x["c"]]), POINTS, rtol=1e-7)
    np.testing.assert_allclose(problem.to_standard(x), POINTS, rtol=1e-7)
    assert problem.copula_correlation[0, 2] == approx(0.6)


def both_below(copula, level):
    return lambda theta: float(copula(theta, *[mpmath.ncdf(-level)] * 2))


def both_above(copula, level):
    def truth(theta):
        with mpmath.workdps(50):
            v = mpmath.ncdf(level)
            return float(1 - 2 * v + copula(theta, v, v))

    return truth


def student_corner(df, rho=0.5, level=5.8):
    edge = stats.t.isf(stats.norm.sf(level), df)

    def given(share):
        first = stats.t.isf(share * stats.norm.sf(level), df)
        spread = np.sqrt((1 - rho**2) * (df + first**2) / (df + 1))
        return stats.t.sf((edge - rho * first) / spread, df + 1)

    return stats.norm.sf(level) * integrate.quad(given, 0, 1)[0]


@pytest.mark.parametrize("df", [0.5, 4.0, 3000.0])
def test_the_table_of_students_scores(df):
    t = np.array([1e-9, 1e-3, 0.3, 2, 9, 30, 1e12 if df < 100 else 35])
    scores = jax.jit(lambda df, t: Scores.of(df)(t / df**0.5))(df, np.append(t, -t))
    truth = stats.norm.isf(stats.t.sf(t, df))
    np.testing.assert_allclose(scores, np.append(truth, -truth), 1e-9, 1e-11)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("copula", "side", "level", "truth", "point"),
    [
        (ClaytonCopula, -1, 5.8, both_below(clayton, 5.8), 1.0),
        (GumbelCopula, 1, 5.8, both_above(gumbel, 5.8), 1.5),
        (FrankCopula, 1, 4.2, both_above(frank, 4.2), 5.0),
        (lambda df: StudentCopula(df, 0.5), 1, 5.8, student_corner, 4.0),
        (lambda rho: StudentCopula(4, rho), 1, 5.8, lambda rho: student_corner(4, rho), 0.5),
    ],
)
def test_a_joint_extreme_and_its_gradient(copula, side, level, truth, point):
    def ask(number, key):
        problem = Problem(lambda x: level - jnp.min(side * x), 2, copula=copula(number))
        return structural.failure_probability(problem, key=key)

    result = jaxrare.sensitivity(ask, point, key=jax.random.key(0))
    slope = (truth(point + 1e-3) - truth(point - 1e-3)) / 2e-3
    assert truth(point) < 1e-8
    assert_matches(result.estimate, truth(point), max_error=0.011)
    assert abs(result.gradient - slope) < 5.5 * result.std_error < 0.4 * abs(slope)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (lambda: {"copula": ClaytonCopula(0)}, ValueError, "theta must be positive"),
        (lambda: {"copula": GumbelCopula(0.5)}, ValueError, "theta must be at least 1"),
        (lambda: {"copula": FrankCopula(-2)}, ValueError, "positive for more than two"),
        (lambda: {"copula": GumbelCopula(2, between=[0, 7])}, ValueError, r"got \[0, 7\]"),
        (lambda: {"copula": StudentCopula(4, -0.9)}, ValueError, "not positive definite"),
        (lambda: {"copula": "gumbel"}, TypeError, "copula must be"),
        (lambda: {"copula": GumbelCopula(2), "correlation": np.eye(3)}, TypeError, "Gaussian"),
    ],
)
def test_bad_copulas(options, error, message):
    with pytest.raises(error, match=message):
        Problem(lambda x: x[0], 3, **options())
