import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrare.core import Draws, Run, Sampler, run_sampler
from jaxrare.core.sampling import cross_entropy, random, splitting
from jaxrare.core.sampling.mcmc import PCN, HitAndRun, Kernel, Landscape
from tests.support import assert_matches

KEY = jax.random.key(0)


class HalfSpace(Landscape):
    beta: jax.Array

    @property
    def dimension(self):
        return 5

    def score(self, z):
        return self.beta - z.sum(axis=0) / np.sqrt(5)


class Split(Sampler):
    landscape: Landscape
    kernel: Kernel
    ladder: splitting.Ladder

    def draw(self, key, size):
        survivors = splitting.split(key, self.landscape, self.kernel, self.ladder, size)
        return Draws(survivors.root_log_weights())


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "factor"), [(HitAndRun(10), 2), (PCN(), 10)])
def test_splitting_is_unbiased_also_when_it_overflows(kernel, factor):
    landscape = HalfSpace(jnp.asarray(5.0))
    ladder, _ = splitting.find_levels(jax.random.key(1), landscape, kernel, 0.0, factor)
    assert ladder.reached
    assert abs(ladder.count + stats.norm.logsf(5) / np.log(factor)) < 2

    # Levels twice as close make the population grow far past its slots.
    ends = np.concatenate([[5.5], ladder.levels[: int(ladder.count)]])
    halved = np.interp(np.arange(1, 65) / 2, np.arange(len(ends)), ends)
    crowded = dataclasses.replace(ladder, levels=jnp.asarray(halved), count=2 * ladder.count)
    for steps in (ladder, crowded):
        estimate = run_sampler(Split(landscape, kernel, steps), KEY, Run(samples=16384), method="")
        assert_matches(estimate, stats.norm.sf(5))
        assert estimate.rel_error < 0.08


def test_the_pilot_gives_up_on_a_flat_score():
    class Flat(HalfSpace):
        def score(self, z):
            return jnp.maximum(super().score(z), 1.0)

    ladder, _ = splitting.find_levels(KEY, Flat(jnp.asarray(3.0)), PCN(), 0.0, 10)
    assert not ladder.reached
    assert ladder.count < 10


def test_cross_entropy_finds_the_conditional_mean():
    class Shifted(eqx.Module):
        mean: jax.Array

        def sample(self, key, size):
            x = self.mean + random.normal(key, (size,))
            return x, self.mean**2 / 2 - self.mean * x

        def fit(self, points, weights):
            return Shifted(weights @ points)

    options = {"samples": 4096, "elite": 0.1, "smoothing": 1.0, "max_rounds": 30}
    tuned = cross_entropy.tune(KEY, Shifted(jnp.zeros(())), jnp.negative, -6.0, **options)
    assert tuned.reached
    assert abs(tuned.proposal.mean - stats.truncnorm.mean(6, np.inf)) < 0.03
