"""SciPy's distributions, the heavy-tailed and discrete families, and conditional inputs."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrare
from jaxrare import structural
from jaxrare.structural import Normal, Problem, failure_probability
from jaxrare.structural.model.inputs.adapters.convert import as_marginal
from tests.support import approx, assert_matches

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY = jax.random.key(0)
SCORES = np.array([-6.0, -4.4, -1.3, -0.01, 0.0, 0.4, 2.2, 5.0, 6.0])
from_normal = jax.jit(lambda marginal, u: marginal.from_normal(u))


def scores_of(law, x):
    above = getattr(law, "sf", None) or law.ccdf
    return np.where(law.cdf(x) < 0.5, stats.norm.ppf(law.cdf(x)), stats.norm.isf(above(x)))


def new_style(build):
    needs = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy 1.15")
    return pytest.param(build, marks=needs)


@pytest.mark.parametrize(
    "build",
    [
        lambda: stats.t(3, 10, 2),
        lambda: stats.logistic(scale=3),
        lambda: stats.rayleigh(),
        lambda: stats.laplace(),
        lambda: stats.fisk(4),
        lambda: stats.weibull_max(2),
        lambda: stats.trapezoid(0.2, 0.7, loc=-1),
        lambda: stats.pareto(3, scale=2),
        lambda: stats.genextreme(-0.2, 30, 4),
        lambda: stats.genpareto(-0.1),
        lambda: stats.triang(0.3, 1, 4),
        lambda: stats.rv_histogram(([3, 0, 9, 4, 1], [0, 1, 2, 4, 5, 9]), density=False),
        new_style(lambda: stats.Normal(mu=3, sigma=2)),
        new_style(lambda: stats.exp(stats.Normal(mu=1, sigma=0.3))),
        new_style(
            lambda: stats.Mixture(
                [stats.Normal(), stats.Normal(mu=30, sigma=0.1)], weights=[1 - 1e-7, 1e-7]
            )
        ),
    ],
)
def test_a_scipy_distribution_keeps_its_tails(build):
    law = build()
    x = np.asarray(from_normal(as_marginal(law, 0), SCORES))
    np.testing.assert_allclose(scores_of(law, x), SCORES, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_histogram_is_monotone_and_skips_its_gaps(seed):
    rng = np.random.default_rng(seed)
    counts = np.r_[1, rng.integers(0, 4, 30), 1]
    law = stats.rv_histogram((counts, np.cumsum(rng.uniform(0.1, 2, 33))), density=False)
    u = np.sort(2 * rng.standard_normal(500).clip(-3, 3))
    x = np.asarray(from_normal(as_marginal(law, 0), u))
    assert (np.diff(x) >= 0).all() and (law.pdf(x) > 0).all()
    np.testing.assert_allclose(scores_of(law, x), u, atol=1e-5)


@pytest.mark.parametrize(
    ("marginal", "law"),
    [
        (structural.Bernoulli(1e-7), stats.bernoulli(1e-7)),
        (structural.Poisson(3.0), stats.poisson(3)),
        (structural.Poisson(4e4), stats.poisson(4e4)),
        (
            structural.Categorical([1e-8, 0.3, 0, 0.7 - 1e-8], values=[9, -1, 4, 2.5]),
            stats.rv_discrete(values=([-1, 2.5, 9], [0.3, 0.7 - 1e-8, 1e-8])),
        ),
        *[(law, law) for law in [stats.nbinom(3, 0.4, loc=2), stats.binom(40, 0.1)]],
    ],
)
def test_a_discrete_input_steps_where_its_tails_say(marginal, law):
    marginal, u = as_marginal(marginal, 0), SCORES + 0.05
    expected = np.where(u < 0, law.ppf(stats.norm.cdf(u)), law.isf(stats.norm.sf(u)))
    x, back, moments = jax.jit(
        lambda m: (x := m.from_normal(u), m.from_normal(m.to_normal(x)), [m.mean, m.std])
    )(marginal)
    np.testing.assert_array_equal([x, back], [expected, expected])
    np.testing.assert_allclose(moments, [law.mean(), law.std()], rtol=1e-9)


def student_tail(x, df, loc, scale):
    return mpmath.betainc(df / 2, 0.5, 0, df / (df + ((x - loc) / scale) ** 2), True) / 2


def gev_tail(x, shape, loc, scale):
    y = mpmath.log1p(shape * (x - loc) / scale) / shape if shape else (x - loc) / scale
    return -mpmath.expm1(-mpmath.exp(-y))


def pareto_tail(x, shape, loc, scale):
    return (1 + shape * (x - loc) / scale) ** (-1 / shape)


def triangular_tail(x, low, mode, high):
    if x > mode:
        return (high - x) ** 2 / ((high - low) * (high - mode))
    return 1 - (x - low) ** 2 / ((high - low) * (mode - low))


@pytest.mark.parametrize(
    ("family", "numbers", "tail"),
    [
        pytest.param(structural.StudentT, (4.0, 1.0, 2.0), student_tail, marks=pytest.mark.slow),
        (structural.GEV, (0.15, 30.0, 4.0), gev_tail),
        (structural.GEV, (0.0, 30.0, 4.0), gev_tail),
        (structural.GeneralizedPareto, (-0.1, 1.0, 2.0), pareto_tail),
        (structural.Triangular, (1.0, 2.0, 6.0), triangular_tail),
        (structural.Triangular, (1.0, 5.5, 6.0), triangular_tail),
        (
            lambda _, loc, scale: as_marginal(stats.logistic(loc, scale), 0),
            (0.0, 1.0, 2.0),
            lambda x, _, loc, scale: 1 / (1 + mpmath.exp((x - loc) / scale)),
        ),
    ],
)
def test_a_tail_and_its_gradient_against_mpmath(family, numbers, tail):
    """Where x is the quantile at u, d tail = -density · dx, down to 1e-19."""
    u = np.array([0.3, 1.5, 6.0, 9.0 if family is not structural.Triangular else 7.0])

    def quantiles(numbers):
        marginal = family(*numbers)
        x = marginal.from_normal(u)
        return x, (x, marginal.to_normal(x))

    slopes, (x, back) = jax.jit(jax.jacfwd(quantiles, has_aux=True))(jnp.array(numbers))
    np.testing.assert_allclose(back, u, atol=1e-7)
    for score, value, slope in zip(u, x.tolist(), slopes, strict=True):
        with mpmath.workdps(40):
            point = [mpmath.mpf(number) for number in (value, *numbers)]
            assert float(tail(*point)) == approx(stats.norm.sf(score), rel=1e-6)
            across, *along = (
                mpmath.diff(tail, point, order.tolist()) for order in np.eye(4, dtype=int)
            )
        np.testing.assert_allclose(
            slope, [float(-d / across) for d in along], rtol=1e-5, atol=1e-12
        )


class Stunted(stats.rv_continuous):
    """The logistic law, for which SciPy has only 1 - F."""

    def _cdf(self, x):
        return stats.logistic.cdf(x)

    def _pdf(self, x):
        return stats.logistic.pdf(x)

    def _stats(self):
        return 0, np.pi**2 / 3, None, None


def test_an_answer_beyond_what_scipy_knows_is_flagged():
    def ask(level):
        problem = Problem(lambda x, level: level - x["load"], {"load": Stunted()()}, params=level)
        return failure_probability(problem, structural.FORM(check=False))

    assert ask(20.0).value == approx(stats.logistic.sf(20), rel=1e-5)
    with pytest.warns(jaxrare.UnreliableWarning, match="tail of input 'load'"):
        ask(45.0)


COUNTS = np.arange(80)


def sea_state_tail(shift):
    def density(hs):
        return stats.weibull_min.pdf(hs, 1.5, scale=2.8) * stats.norm.sf(30, shift + hs, 0.5)

    return integrate.quad(density, 15, 45, epsabs=0)[0]


RARE = {
    "Bernoulli": (
        lambda p: [Normal(), structural.Bernoulli(p)],
        lambda x: 6.5 - x[0] - 5 * x[1],
        lambda p: (1 - p) * stats.norm.sf(6.5) + p * stats.norm.sf(1.5),
        1e-7,
    ),
    "Poisson": (
        lambda mean: [Normal(), structural.Poisson(mean)],
        lambda x: 20 - x[0] - x[1],
        lambda mean: stats.poisson.pmf(COUNTS, mean) @ stats.norm.sf(20 - COUNTS),
        3.0,
    ),
    "Categorical": (
        lambda p: [Normal(), structural.Categorical([0.9 - p, 0.1, p], values=[0, 1, 3])],
        lambda x: 7 - x[0] - x[1],
        lambda p: np.array([0.9 - p, 0.1, p]) @ stats.norm.sf([7, 6, 4]),
        1e-4,
    ),
    "conditional": (
        lambda shift: {
            "hs": structural.Weibull(shape=1.5, scale=2.8),
            "tp": lambda x: Normal(mean=shift + x["hs"], std=0.5),
        },
        lambda x: 30 - x["tp"],
        sea_state_tail,
        6.0,
    ),
}
IN_CI = [("Bernoulli", structural.ActiveLearning), ("conditional", structural.Auto)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(name, method, marks=[] if (name, method) in IN_CI else [pytest.mark.sweep])
        for name in RARE
        for method in (structural.ActiveLearning, structural.Auto)
    ],
)
def test_a_rare_probability_and_its_gradient(name, method):
    # Unoptimised, the table of a Poisson input makes a run very slow.
    jax.config.update("jax_disable_most_optimizations", name != "Poisson")
    inputs, g, truth, point = RARE[name]
    # Differences in a discrete input's parameter are five times as noisy as the value.
    target = 0.01 if method is structural.Auto else 0.02

    def ask(number, key):
        return failure_probability(Problem(g, inputs(number)), method(), key=key, rel_error=target)

    result = jaxrare.sensitivity(ask, point, key=KEY)
    slope = (truth(point * 1.0001) - truth(point * 0.9999)) / (0.0002 * point)
    assert truth(point) < 1e-8
    assert_matches(result.estimate, truth(point), max_error=0.025)
    assert abs(result.gradient - slope) < 5.5 * result.std_error < 0.5 * abs(slope)


def test_conditional_inputs_chain_and_invert():
    inputs = {
        "depth": 30.0,
        "hs": stats.weibull_min(1.5, scale=2.8),
        "tp": lambda x: stats.lognorm(0.1, scale=x["depth"] / 5 + x["hs"]),
        "wind": lambda x: structural.Gamma(shape=x["tp"], scale=jnp.sqrt(x["hs"])),
    }
    problem, u = Problem(lambda x: x["wind"], inputs), np.array([2.0, -3.0, 5.5])
    x = problem.to_physical(u)
    hs = stats.weibull_min.isf(stats.norm.sf(2), 1.5, scale=2.8)
    tp = (6 + hs) * np.exp(-0.3)
    wind = stats.gamma.isf(stats.norm.sf(5.5), tp, scale=hs**0.5)
    np.testing.assert_allclose([x["hs"], x["tp"], x["wind"]], [hs, tp, wind], rtol=1e-9)
    np.testing.assert_allclose(problem.to_standard(x), u, rtol=1e-8)


def test_form_does_not_pass_off_a_staircase():
    problem = Problem(lambda x: 4 - x[0] - x[1], [Normal(), structural.Bernoulli(0.01)])
    with pytest.warns(jaxrare.UnreliableWarning, match="discrete input"):
        failure_probability(problem, structural.FORM(check=False))


def problem_of(inputs, **options):
    return Problem(lambda x: 1.0, inputs, **options)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: structural.Bernoulli(1.0), ValueError, "p must be strictly between"),
        (lambda: structural.Categorical([0.5, 0.6]), ValueError, "sums to 1"),
        (lambda: structural.Categorical([0.5, 0.5], [1]), ValueError, "as many finite values"),
        (lambda: structural.Triangular(0, 3, 2), ValueError, "mode must be between"),
        (lambda: as_marginal(stats.t([3, 4]), "a"), ValueError, "'a'.*arrays"),
        (lambda: as_marginal(stats.t, "a"), TypeError, "with its parameters set"),
        (
            lambda: jax.grad(lambda c: as_marginal(stats.fisk(c), "a").mean)(3.0),
            TypeError,
            "traced parameters for fisk",
        ),
        (
            lambda: problem_of({"a": lambda x: Normal(x["b"]), "b": Normal()}),
            ValueError,
            "reads 'b'.*only on the inputs before it",
        ),
        (
            lambda: problem_of({"a": Normal(), "b": lambda x: Normal(np.exp(x["a"]))}),
            TypeError,
            r"inputs\['b'\].*jax.numpy",
        ),
        (
            lambda: problem_of([Normal(), stats.poisson(2)], correlation={(0, 1): 0.5}),
            ValueError,
            "Input 1 is discrete or conditional",
        ),
    ],
)
def test_bad_inputs(build, error, message):
    with pytest.raises(error, match=message):
        build()
