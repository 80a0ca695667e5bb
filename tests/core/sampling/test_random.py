"""The generator, and the draws against their laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxrare.core.sampling import random

KEY = jax.random.key(0)
SIZE = 2**22


@pytest.fixture(scope="module")
def draws():
    return np.asarray(jax.jit(random.normal, static_argnums=1)(KEY, (2, SIZE)))


def test_both_halves_are_normal_into_the_tails(draws):
    edges = np.r_[-np.inf, np.linspace(-4.5, 4.5, 91), np.inf]
    for half in draws:
        counts = np.histogram(half, edges)[0]
        assert stats.chisquare(counts, SIZE * np.diff(stats.norm.cdf(edges))).pvalue > 1e-5


def test_the_two_draws_of_a_pair_are_independent(draws):
    edges = np.r_[-np.inf, np.linspace(-2.5, 2.5, 21), np.inf]
    assert stats.chi2_contingency(np.histogram2d(*draws, [edges, edges])[0]).pvalue > 1e-5


@pytest.mark.parametrize("word", [0, 2**32 - 1])
def test_extreme_words_give_neither_zero_nor_infinity(word):
    pair = random._box_muller(np.uint32([word]), np.uint32([word]))
    tail = 1 - 2.0**-24 if word else 2.0**-41
    np.testing.assert_allclose(abs(pair), np.sqrt(-2 * np.log(tail)), rtol=1e-5)


def test_an_odd_size_has_no_repeats():
    assert len(set(random.normal(KEY, (3, 5)).ravel().tolist())) == 15


def test_threefry_matches_the_one_in_jax():
    words, counters = jnp.array([7, 2**31 + 5], jnp.uint32), jnp.arange(8, dtype=jnp.uint32)
    ours = jnp.concatenate(random.threefry(words, counters[:4], counters[4:]))
    np.testing.assert_array_equal(ours, threefry_2x32(words, counters))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "law"),
    [(random.uniform, "uniform"), (random.normal, "norm"), (random.exponential, "expon")],
)
def test_draws_follow_their_law(draw, law):
    assert stats.kstest(np.asarray(draw(KEY, (500_000,))), law).pvalue > 1e-5


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_a_key_folded_on_the_host_is_the_one_that_jax_gives(kind):
    for seed, index in [(0, 0), (2**40 + 7, 2**31 - 1)]:
        key = jax.random.key(seed, impl=kind)
        assert random.fold_key(key, index) == jax.random.fold_in(key, index)
