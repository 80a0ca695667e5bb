"""A black box's executor, cache, budget and exceptions."""

import concurrent.futures as futures
import contextlib
import functools
import itertools
import multiprocessing
import signal
import sqlite3
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrare
from jaxrare import UnreliableWarning, structural
from jaxrare.structural import BlackBox, Problem, failure_probability
from jaxrare.structural.model.solver.fingerprint import fingerprint
from tests.support import approx, assert_matches

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY = jax.random.key(0)
POINTS = np.random.default_rng(0).standard_normal((12, 2))


class Diverged(Exception):
    pass


class Plane:
    """Fails past ``level``, keeps its points, and breaks down once at call number ``crash``."""

    def __init__(self, level=3.0, crash=None):
        self.level, self.points, self.crash = level, [], [crash]

    def __call__(self, x, shift=0.0):
        if len(self.points) == self.crash[0]:
            self.crash[0] = None
            raise Diverged("no equilibrium")
        self.points.append(tuple(x))
        return self.level + shift - 0.6 * x[0] - 0.8 * x[1]


def at_points(g, points=POINTS, params=None, **options):
    return Problem(BlackBox(g, **options), 2, params=params).limit_state(points)


EXPECTED = 3 - POINTS @ [0.6, 0.8]


def test_an_executor_runs_calls_at_once():
    # No call can return until four are under way.
    together = threading.Barrier(4, timeout=60)

    def g(x):
        together.wait()
        return Plane()(x)

    with futures.ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(at_points(g, executor=pool), EXPECTED)


def test_an_executor_shares_out_a_vectorized_batch():
    sizes = []
    with futures.ThreadPoolExecutor(3) as pool:
        values = at_points(
            lambda x: sizes.append(x.shape) or 3 - 0.6 * x[0] - 0.8 * x[1],
            executor=pool,
            vectorized=True,
        )
    np.testing.assert_allclose(values, EXPECTED)
    assert sizes == [(2, 4)] * 3


@pytest.mark.slow
def test_a_process_pool_and_a_subprocess_as_the_solver(tmp_path, monkeypatch):
    (tmp_path / "outside_solver.py").write_text(
        "import subprocess, sys\n"
        "def g(x):\n"
        "    program = 'import sys; a, b = map(float, sys.argv[1:]); print(3 - .6*a - .8*b)'\n"
        "    command = [sys.executable, '-S', '-c', program, *map(str, x)]\n"
        "    return float(subprocess.run(command, capture_output=True, check=True).stdout)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    from outside_solver import g

    with futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        box = BlackBox(g, executor=pool, cache=tmp_path / "calls.db", max_calls=80)
        first, again = (failure_probability(Problem(box, 2), key=KEY) for _ in range(2))
    assert first.method == "ActiveLearning"
    assert_matches(first, stats.norm.sf(3), max_error=0.02)
    assert again.details["calls"] == 0 and again.log_value == first.log_value


@pytest.mark.parametrize("workers", [0, 3])
def test_an_exception_arrives_as_itself_and_loses_nothing(workers, tmp_path, caplog):
    solver = Plane(crash=5)
    with futures.ThreadPoolExecutor(workers) if workers else contextlib.nullcontext() as pool:
        ask = functools.partial(at_points, solver, cache=tmp_path / "calls.db", executor=pool)
        with pytest.raises(Diverged, match="no equilibrium") as caught:
            ask()
        (lost,) = (p for p in POINTS.tolist() if str(p) in caught.value.__notes__[0])
        assert tuple(lost) not in solver.points
        np.testing.assert_allclose(ask(), EXPECTED)
    assert sorted(solver.points) == sorted(map(tuple, POINTS))
    assert caplog.text == ""


def test_an_exception_inside_a_sampler_arrives_as_itself():
    with pytest.raises(Diverged):
        problem = Problem(BlackBox(Plane(crash=100)), 2)
        failure_probability(problem, structural.Crude(), key=KEY, samples=512)


def test_an_exception_can_count_as_nan(tmp_path):
    solver, path = Plane(crash=5), tmp_path / "calls.db"
    for _ in range(2):
        values = at_points(solver, cache=path, on_error="nan")
        np.testing.assert_allclose(values, np.where(np.arange(12) == 5, np.nan, EXPECTED))
    # Once errors are to be raised, the call that broke down is tried again.
    np.testing.assert_allclose(at_points(solver, cache=path), EXPECTED)
    assert len(solver.points) == 12


KILLED = """
import os, signal, sys
import jax
from jaxrare import structural

def g(x):
    with open("log", "a+") as log:
        log.seek(0)
        if len(log.readlines()) == int(sys.argv[1]):
            os.kill(os.getpid(), signal.SIGKILL)
        print(x.tolist(), file=log)
    return 4 - x[0] + 0.1 * x[1] ** 2

problem = structural.Problem(structural.BlackBox(g, cache="calls.db", max_calls=100), 2)
estimate = structural.failure_probability(problem, key=jax.random.key(0), rel_error=0.05)
print(int(estimate.details["calls"]), len(estimate.details["g"]))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_run_repeats_no_finished_call(tmp_path):
    def run(last):
        command = [sys.executable, "-c", KILLED, str(last)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)

    assert run(15).returncode == -signal.SIGKILL
    calls, points = map(int, run(-1).stdout.split())
    log = (tmp_path / "log").read_text().splitlines()
    assert len(log) == len(set(log)) == points == 15 + calls


@pytest.mark.slow
def test_reopening_a_finished_checkpoint_costs_nothing(tmp_path):
    solver = Plane()
    problem = Problem(BlackBox(solver, cache=tmp_path / "calls.db"), 2)
    options = {"key": KEY, "samples": 1024, "checkpoint": tmp_path / "run.json"}
    first, again = (
        failure_probability(problem, structural.ImportanceSampling(), **options) for _ in range(2)
    )
    assert first.details["calls"] == len(solver.points) == len(set(solver.points))
    assert again.details["calls"] == 0 and again.log_value == first.log_value


def test_a_cache_tells_parameters_apart(tmp_path):
    solver = Plane()
    for shift in (1.0, 2.0, 1, 2, 1.0, 2):
        values = at_points(solver, params=shift, cache=tmp_path / "calls.db")
        np.testing.assert_allclose(values, EXPECTED + shift)
    assert len(solver.points) == 4 * len(POINTS)


def test_a_cache_refuses_another_model_and_takes_a_rewritten_one(tmp_path):
    path, calls = tmp_path / "calls.db", []
    at_points(Plane(), cache=path)
    with pytest.raises(ValueError, match="another model: it holds g = "):
        at_points(Plane(level=3.01), cache=path)
    with pytest.raises(ValueError, match=r"another model, whose inputs are \[0, 1\]"):
        Problem(BlackBox(Plane(), cache=path), 3).limit_state(np.zeros(3))
    values = at_points(lambda x: calls.append(x) or 3 - x @ [0.6, 0.8], cache=path)
    np.testing.assert_allclose(values, EXPECTED)
    assert 1 <= len(calls) <= 2


def test_a_fingerprint_follows_settings_and_not_counters():
    def solver(level):
        runs, options = 0, {"modulus": 210.0 * level}

        def g(x):
            nonlocal runs
            runs += 1
            return options["modulus"] - x

        return g

    used = solver(3)
    used(0.0)
    assert fingerprint(used) == fingerprint(solver(3)) != fingerprint(solver(4))
    assert fingerprint(functools.partial(max, 1)) != fingerprint(functools.partial(max, 2))


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (None, "is not a cache"),
        ("CREATE TABLE results (x)", "another program"),
        ("PRAGMA application_id = 0x4A585243; PRAGMA user_version = 2", "newer jaxrare"),
    ],
)
def test_a_file_that_is_no_cache_is_left_untouched(script, message, tmp_path):
    path = tmp_path / "calls.db"
    if script is None:
        path.write_text("a year of measurements\n" * 20)
    else:
        with contextlib.closing(sqlite3.connect(path)) as database:
            database.executescript(script)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        at_points(Plane(), cache=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("method", [structural.Auto(), structural.FORM(), structural.Subset()])
def test_the_budget_covers_the_pilot(method):
    solver = Plane()
    with pytest.warns(jaxrare.UnreliableWarning, match="max_calls ran out"):
        estimate = failure_probability(
            Problem(BlackBox(solver, max_calls=40), 2), method, key=KEY, samples=100
        )
    assert np.isnan(estimate.value) and estimate.details["calls"] == len(solver.points) <= 40


def test_a_sampler_spends_the_budget_and_each_question_has_its_own():
    solver = Plane(level=0.0)
    problem = Problem(BlackBox(solver, max_calls=1000), 2)
    for asked in (1, 2):
        with pytest.warns(jaxrare.UnreliableWarning, match="before reaching rel_error"):
            estimate = failure_probability(problem, structural.Crude(), key=KEY)
        assert 950 * asked < len(solver.points) <= 1000 * asked
        assert abs(estimate.value - 0.5) < 4.5 * estimate.std_error < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("method", [structural.Auto(), structural.Subset()])
def test_calls_are_counted_and_stay_near_the_likely_inputs(method):
    solver = Plane(level=4.0)
    estimate = failure_probability(Problem(BlackBox(solver), 2), method, key=KEY, samples=256)
    assert estimate.details["calls"] == len(solver.points)
    assert np.abs(solver.points).max() < 12


def test_differences_leave_a_discrete_input_whole():
    def g(x):
        return [4.0, 3.0][{0.0: 0, 1.0: 1}[x[1]]] - x[0]

    problem = Problem(BlackBox(g), [structural.Normal(), structural.Bernoulli(0.5)])
    assert jax.grad(problem.limit_state)(np.array([1.0, 2.0])).tolist() == approx([-1, 0])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"executor": 4}, TypeError, "executor must be a concurrent.futures.Executor"),
        ({"cache": True}, TypeError, "cache must be a file's path"),
        ({"cache": "no/such/folder/calls.db"}, ValueError, "folder that exists"),
        ({"max_calls": 0}, ValueError, "max_calls must be a whole number"),
        ({"on_error": "skip"}, ValueError, "on_error must be"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        at_points(Plane(), **options)


@pytest.mark.slow
def test_a_solver_that_now_and_then_gives_nan_is_flagged_soon_with_no_budget():
    count = itertools.count(1)
    box = structural.BlackBox(lambda x: np.nan if next(count) % 1000 == 0 else 4 - x[0])
    with pytest.warns(UnreliableWarning, match="g returned NaN"):
        estimate = structural.failure_probability(structural.Problem(box, 2), key=jax.random.key(0))
    assert estimate.details["calls"] < 30_000
