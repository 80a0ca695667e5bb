"""A checkpoint continues its own run, outlives our samplers, and never serves another model."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare
from jaxrare import Estimate, structural
from jaxrare.core import Draws, Run, Sampler, run_sampler
from jaxrare.core.engine import threads
from jaxrare.core.engine.asking import attend
from jaxrare.core.engine.checkpoint import file
from jaxrare.core.result import loading
from tests.support import approx, assert_matches

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY = jax.random.key(0)
LEVEL = 2.0
TRUTH = stats.norm.sf(LEVEL)


class Shifted(Sampler):
    """P(Z > level) from N(shift, 1). The shift stands for a plan, which a release may change."""

    level: jax.Array
    shift: jax.Array

    def draw(self, key, size):
        z = self.shift + jax.random.normal(key, (size,))
        moved = z + self.level - jax.lax.stop_gradient(self.level)
        log_ratio = ((z - self.shift) ** 2 - moved**2) / 2
        return Draws(jnp.where(z > self.level, log_ratio, -jnp.inf))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


def ask(path, shifts=(2.0,), level=LEVEL, key=KEY, whole=True, **options):
    """A question that runs a sampler for each shift, and answers with the last."""

    def solve(_, level, key, run):
        samplers = [Shifted(level, np.array(shift)) for shift in shifts]
        return [run_sampler(x, key, run, method="Shifted", whole=whole) for x in samplers][-1]

    run = Run.from_options({"checkpoint": path, "batch_size": 256, **options})
    return attend(solve, "Shifted", None, jnp.asarray(level, float), key, run)


@pytest.fixture
def batches_run(monkeypatch):
    """The batches that were drawn, in a list that a test can clear."""
    drawn, draw = [], threads.draw

    def counted(spec, job, slopes, batches):
        drawn.extend(batches)
        return draw(spec, job, slopes, batches)

    monkeypatch.setattr(threads, "draw", counted)
    return drawn


def rewrite(path, **changes):
    document = json.loads(path.read_text())
    document["content"] |= changes
    for record in document["content"]["runs"]:
        record["model"] = document["content"]["model"]
    path.write_text(json.dumps(document | {"sha256": loading.checksum(document["content"])}))


def test_a_finished_run_is_not_drawn_again_and_loads_with_no_model(path, batches_run, monkeypatch):
    first = ask(path, (1.0, 2.0), samples=2**16)
    batches_run.clear()
    monkeypatch.setattr(threads, "thread_count", lambda: 8)
    for same in (ask(path, (1.0, 2.0), samples=2**16), Estimate.load(path)):
        assert (same.log_value, same.rel_error) == (first.log_value, first.rel_error)
        assert (same.samples, same.diagnosis) == (2**16, "")
    assert len(batches_run) <= 2 * 2**16 // 256 // 32


@pytest.mark.parametrize("longer", [{"samples": 30_001}, {"rel_error": 0.005}])
def test_a_finished_run_is_extended(path, longer, batches_run):
    ask(path, samples=10_001)
    batches_run.clear()
    extended = ask(path, **longer)
    assert len([index for index in batches_run if index < 10_001 // 256]) <= 2
    unbroken = ask(None, samples=extended.samples)
    assert extended.samples == longer.get("samples", extended.samples)
    assert extended.rel_error <= longer.get("rel_error", 1)
    assert extended.value == approx(float(unbroken.value), 1e-12)
    assert extended.rel_error == approx(float(unbroken.rel_error), 1e-12)


def test_a_gradient_is_resumed(path):
    def slope(path, samples):
        return jaxrare.sensitivity(lambda x, _: ask(path, level=x, samples=samples), LEVEL)

    slope(path, 10_001)
    resumed, unbroken = slope(path, 20_000), slope(None, 20_000)
    assert resumed.gradient == approx(float(unbroken.gradient), 1e-12)
    assert resumed.std_error == approx(float(unbroken.std_error), 1e-9)
    with pytest.raises(ValueError, match="differentiated parameters"):
        ask(path, samples=20_000)


def test_an_unfinished_run_loads_and_resumes(path):
    cut_short = ask(path, samples=2**16, time_limit=1e-9)
    assert not cut_short.reliable
    assert 0 < Estimate.load(path).samples == cut_short.samples < 2**16
    assert ask(path, samples=2**16).log_value == ask(None, samples=2**16).log_value


def test_the_samples_of_another_plan_are_pooled(path, batches_run):
    first = ask(path, (2.0,), samples=2**15)
    assert ask(path, (2.5,), samples=2**15).value == approx(float(first.value), 1e-14)
    batches_run.clear()
    pooled = ask(path, (2.5,), samples=2**16)
    assert pooled.samples == 2**16
    assert len(batches_run) <= 2**15 // 256 * 33 / 32
    assert pooled.rel_error < 0.75 * first.rel_error
    assert_matches(pooled, TRUTH)
    assert ask(path, (2.5,), samples=2**16).value == pooled.value
    third = ask(path, (1.5,), rel_error=0.004)
    assert_matches(third, TRUTH, max_error=0.004)
    assert len(np.unique(third._seeds, axis=0)) == 3


def test_a_part_of_an_answer_is_never_pooled(path):
    ask(path, (2.0,), samples=2**14, whole=False)
    afresh = ask(path, (2.5,), samples=2**14, whole=False)
    assert afresh.value == ask(None, (2.5,), samples=2**14).value


def test_a_file_of_other_versions_must_prove_its_model(path):
    first = ask(path, samples=2**16)
    rewrite(path, model="traced otherwise", versions={"jax": "0.0"})
    saved = path.read_bytes()
    near = ask(path, level=LEVEL + 0.005, samples=2**16)
    assert not near.reliable
    assert "cannot be shown" in near.diagnosis
    with pytest.raises(ValueError, match="another model"):
        ask(path, level=LEVEL + 0.5, samples=2**16)
    assert path.read_bytes() == saved
    again = ask(path, samples=2**16)
    assert again.reliable
    assert again.log_value == first.log_value


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"key": jax.random.key(1)}, "another key"),
        ({"samples": 2**14 - 1}, "another samples"),
        ({"level": LEVEL + 1e-9}, "another model"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused_and_kept(path, change, words):
    ask(path, samples=2**14)
    saved = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        ask(path, **{"samples": 2**14, **change})
    assert path.read_bytes() == saved


@pytest.mark.parametrize("wrap", [lambda g: g, structural.BlackBox])
def test_the_order_of_operands_tells_models_apart(path, wrap):
    def risk(g):
        problem, method = structural.Problem(wrap(g), 1), structural.Crude()
        return structural.failure_probability(
            problem, method, key=KEY, samples=2048, checkpoint=path
        )

    assert risk(lambda x: x[0] - 1).value == risk(lambda x: x[0] - 1).value
    with pytest.raises(ValueError, match="another model"):
        risk(lambda x: 1 - x[0])


def test_a_damaged_file_is_refused_and_kept(path):
    ask(path, samples=2**13)
    saved = path.read_bytes()
    newer = saved.replace(b'"version": 2', b'"version": 3')
    for damaged in (saved[:-40], saved.replace(b'"batches": 32', b'"batches": 31'), b"", newer):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="newer jaxrare" if damaged is newer else "damaged"):
            ask(path, samples=2**13)
        with pytest.raises(ValueError, match="Cannot load"):
            Estimate.load(path)
        assert path.read_bytes() == damaged


def test_a_failed_write_warns_and_the_run_goes_on(path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="make its folder"):
        ask(path / "absent" / "run", samples=2**14)

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(file, "write_atomically", full_disk)
    with pytest.warns(RuntimeWarning, match="No space left") as warned:
        estimate = ask(path, samples=2**14)
    assert len(warned) == 1
    assert "could not be written" in estimate.diagnosis
    assert_matches(estimate, TRUTH)
