"""Batches are sized from memory, and a gradient's totals stay near the size of its parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare
from jaxrare.core import Draws, Run, Sampler, run_sampler
from jaxrare.core.engine import batches, run, tally, threads
from tests.support import approx

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY = jax.random.key(0)


class Controller(Sampler):
    """A recurrent network, whose gradient needs the state of every step."""

    weights: jax.Array

    def draw(self, key, size):
        start = jax.random.normal(key, (size, len(self.weights)))
        end = jax.lax.scan(lambda x, _: (jnp.tanh(x @ self.weights), None), start, length=100)[0]
        return Draws(end.mean(axis=1))


class OnHost(Controller):
    thread_safe = False


def plan(sampler, differentiated=()):
    return run._plan(sampler, KEY, np.array(0.01), Run(rel_error=0.01), differentiated)


def kernel_bytes(spec, job):
    return (
        tally.draw_batch.lower(spec, job, np.int32(0))
        .compile()
        .memory_analysis()
        .temp_size_in_bytes
    )


def test_a_batch_shrinks_only_if_its_kernel_needs_too_much():
    sampler = Controller(jnp.eye(64))
    assert plan(sampler)[0].batch_size == sampler.batch_size
    assert batches.CPU_BYTES / 3 < kernel_bytes(*plan(sampler, (0,))) <= 1.01 * batches.CPU_BYTES


@pytest.mark.parametrize("budget", [2**26, 2**29])
def test_an_accelerator_gets_the_batch_that_its_memory_holds(budget, monkeypatch):
    monkeypatch.setattr(batches, "accelerator_bytes", lambda run: budget)
    for differentiated in [(), (0,)]:
        needed = kernel_bytes(*plan(Controller(jnp.eye(64)), differentiated))
        assert budget / 3 < needed <= 1.01 * budget
    assert plan(OnHost(jnp.eye(64)))[0].batch_size == 4096


class Linear(Sampler):
    weights: jax.Array

    def draw(self, key, size):
        return Draws(self.weights.mean() * jax.random.normal(key, (size,)))


@pytest.mark.slow
def test_many_parameters_are_summed_by_group_only_for_errors(monkeypatch):
    rows, draw = set(), threads.draw

    def watched(spec, job, slopes, batches):
        rows.add(len(slopes.sums[0]) * batches.step)
        return draw(spec, job, slopes, batches)

    def estimate(weights, key=KEY):
        return run_sampler(Linear(weights), key, Run(samples=2**16), method="Linear")

    monkeypatch.setattr(threads, "draw", watched)
    monkeypatch.setattr("jaxrare.core.engine.threads.thread_count", lambda: 2)
    weights = jnp.full(2 * run.FEW_PARAMETERS, 0.5)
    gradient = jax.grad(lambda weights: estimate(weights).log_value)(weights)
    assert rows == {2}
    result = jaxrare.sensitivity(estimate, weights, key=KEY)
    assert rows == {2, 32}
    np.testing.assert_allclose(gradient, result.log_gradient, rtol=1e-12)
    assert float(gradient.sum()) == approx(0.5, abs=5 * float(result.log_std_error.sum()))
    assert result.log_std_error.sum() < 0.01
