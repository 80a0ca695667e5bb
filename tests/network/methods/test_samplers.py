import dataclasses
import itertools

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxrare
from jaxrare import network
from jaxrare.network import Network, unreliability
from jaxrare.network.kernels.splitting import Lifetimes
from jaxrare.network.planning.cut_search import find_cuts
from tests.network.cases import brute_force, dodecahedron, fails, flat, random_network
from tests.support import assert_matches

KEY = jax.random.key(0)
METHODS = [
    network.Crude(),
    network.Splitting(factor=3, steps=5),
    network.Permutation(),
    network.CutSampling(),
]


def name(method):
    return type(method).__name__


def bridge(q, directed=False):
    """With a perfect link, a certain failure, a fallible node and a shock."""
    return Network(
        [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (0, 3)],
        terminals=[0, 3],
        edge_failure=q[:6],
        node_failure={1: q[6]},
        shocks=[([0, 4], q[7])],
        directed=directed,
    )


Q = np.array([0.1, 0.05, 0.2, 0.0, 0.08, 1.0, 0.03, 0.02])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "directed"), [*((method, False) for method in METHODS), (METHODS[2], True)], ids=repr
)
def test_values_and_gradients_match_brute_force(method, directed):
    def risk(q, key):
        return unreliability(bridge(q, directed), method, key=key, samples=2**15)

    result = jaxrare.sensitivity(risk, Q, key=KEY)
    truth, slopes = brute_force(bridge(Q, directed))
    assert result.estimate.method == name(method)
    assert_matches(result.estimate, truth)
    np.testing.assert_array_less(np.abs(result.gradient - slopes), 5 * result.std_error)
    varies = (Q > 0) & (Q < 1)
    np.testing.assert_array_less((Q * result.std_error)[varies], 0.1 * (Q * slopes)[varies].max())
    np.testing.assert_array_less(result.std_error, 0.25 * np.maximum(slopes, truth))


@pytest.mark.sweep
@pytest.mark.parametrize("method", [*METHODS, network.Exact()], ids=name)
def test_a_plan_made_with_certain_links_serves_other_numbers(method, float32):
    prepared = method.prepare(bridge(Q), key=KEY)

    def log_risk(q):
        estimate = unreliability(bridge(q), prepared, key=KEY, samples=2**13)
        return estimate.log_value, estimate

    other = np.array([Q, np.where(Q < 1, Q / 2 + 0.01, 0.9)], np.float32)
    transformed = jax.jit(jax.vmap(jax.grad(log_risk, has_aux=True)))
    assert "callback" not in jax.export.export(transformed, platforms=["cuda"])(other).mlir_module()
    slopes, estimate = transformed(other)
    truth = np.array([brute_force(bridge(q))[0] for q in other])
    assert estimate.reliable.all()
    assert (np.abs(estimate.value / truth - 1) < 4.5 * estimate.rel_error + 1e-5).all()
    assert np.isfinite(slopes).all()
    assert (slopes[:, :2] > 0).all()


@pytest.mark.parametrize("method", [METHODS[1], METHODS[3], None], ids=name)
def test_planning_under_jit_names_prepare(method):
    with pytest.raises(TypeError, match="prepare"):
        jax.jit(lambda q: unreliability(bridge(q), method, key=KEY, exact=False).value)(Q)


def test_the_score_is_the_time_of_failure():
    net = random_network(1, 8, 14)
    lifetimes = Lifetimes.of(net._wiring, jnp.asarray(flat(net)))
    z = np.random.default_rng(0).normal(size=(len(flat(net)), 20))
    expected = [
        next(time for time in np.sort(life) if fails(net, life <= time))
        for life in (z.T + np.asarray(lifetimes.mean))
    ]
    np.testing.assert_array_equal(jax.jit(Lifetimes.score)(lifetimes, z), expected)


@pytest.mark.sweep
def test_splitting_reproduces_the_papers_row():
    estimate = unreliability(dodecahedron(1e-3), network.Splitting(), key=KEY, samples=10_000)
    assert_matches(estimate, 2.0060180892e-9)
    assert estimate.rel_error < 0.06
    assert estimate.details["levels"][-1] == 1
    assert abs(len(estimate.details["levels"]) - 29) <= 2


@pytest.mark.slow
def test_the_default_samplers_error_stays_bounded():
    for q, log_truth in [(1e-3, np.log(2.0060180892e-9)), (1e-200, np.log(2) - 600 * np.log(10))]:
        estimate = unreliability(dodecahedron(q), key=KEY, exact=False)
        assert_matches(estimate, log_truth=log_truth)
        assert estimate.rel_error**2 * estimate.samples < 1


@pytest.mark.slow
def test_permutation_is_flagged_when_it_misses_the_likeliest_cuts():
    edges = [
        [node if node in (0, 15) else 20 * copy + node for node in edge]
        for copy in range(3)
        for edge in nx.dodecahedral_graph().edges
    ]
    net = Network(edges, terminals=[0, 15], edge_failure=1e-6)
    with pytest.warns(jaxrare.UnreliableWarning, match="outside the proved bounds"):
        unreliability(net, network.Permutation(), key=KEY, samples=256)


@pytest.mark.slow
def test_no_hits_give_an_upper_bound():
    with pytest.warns(jaxrare.UnreliableWarning, match="No replication hit"):
        estimate = unreliability(bridge(Q * 1e-6), network.Crude(), key=KEY, samples=2**15)
    np.testing.assert_allclose(estimate.interval(), [0, 1 - 0.05 ** (2.0**-15)])
    assert "no hits, below 9.14e-05" in str(estimate)


def test_the_search_finds_the_likeliest_minimal_cuts():
    for seed in range(12):
        net = random_network(seed, links=7, fallible=1)
        q = flat(net)
        failing = [
            frozenset(np.flatnonzero(state))
            for state in itertools.product([False, True], repeat=len(q))
            if fails(net, np.array(state))
        ]
        minimal = {cut for cut in failing if not any(other < cut for other in failing)}
        best = max(q[list(cut)].prod() for cut in minimal)
        found = set(map(frozenset, find_cuts(net._wiring, q, 256).members))
        assert {cut for cut in minimal if q[list(cut)].prod() > 1e-6 * best} <= found, seed
        assert found <= set(failing)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"factor": 1}, "factor"), ({"steps": 0}, "steps"), ({"kernel": "gibbs"}, "'gibbs'")],
)
def test_bad_splitting_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        dataclasses.replace(network.Splitting(), **options)
