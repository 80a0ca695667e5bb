import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

from jaxrare import TooLarge, network
from jaxrare.network import Exact, Network, unreliability
from jaxrare.network.planning.frontier import directed, undirected
from jaxrare.network.planning.frontier.diagram import Limit
from jaxrare.network.planning.frontier.ordering import plan_steps
from tests.network.cases import brute_force, dodecahedron, flat, random_network


def test_diagrams_match_brute_force():
    for seed in range(40):
        net = random_network(seed, links=7, fallible=seed % 3, shocks=seed % 2)
        wiring, q = net._wiring, flat(net)
        recursion = directed if net.directed else undirected
        chance = np.array([0.0, 1.0])
        for component, down, up in reversed(recursion.build(wiring, plan_steps(wiring), Limit())):
            p = 0 if component is None else q[component]
            chance = np.concatenate([[0, 1], p * chance[down] + (1 - p) * chance[up]])
        np.testing.assert_allclose(chance[2], brute_force(net)[0], rtol=1e-12, err_msg=str(seed))


def test_the_host_agrees_with_the_compiled_sum_and_compiles_none(caplog):
    for seed in range(20):
        net = random_network(seed, links=7, decades=(0, 3))
        with jax.log_compiles():
            value = unreliability(net, Exact()).value
        np.testing.assert_allclose(value, brute_force(net)[0], rtol=1e-12, err_msg=str(seed))
    assert "_compiled" not in caplog.text
    log_risk = jax.jit(lambda q: unreliability(dodecahedron(q)).log_value)
    for q in (0.0, 1e-200, 1e-3, 0.9, 1.0):
        found = unreliability(dodecahedron(q), Exact()).log_value
        np.testing.assert_allclose(found, log_risk(q), rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("seed", range(2))
def test_gradients_match_brute_force_also_at_0_and_1(seed):
    net = random_network(seed, links=7)
    edges = net.edge_failure.at[0].set(0).at[5].set(1)
    net = jax.tree.unflatten(jax.tree.structure(net), [edges, *jax.tree.leaves(net)[1:]])
    value, gradient = jax.value_and_grad(lambda net: unreliability(net).value)(net)
    truth, slopes = brute_force(net)
    np.testing.assert_allclose(value, truth, rtol=1e-12)
    np.testing.assert_allclose(flat(gradient), slopes, rtol=1e-9, atol=1e-15)


def backed_up(q):
    """A link in series with a parallel pair."""
    return unreliability(Network([(0, 1), (1, 2), (1, 2)], terminals=[0, 2], edge_failure=q))


def test_derivatives_keep_their_digits():
    q = jnp.array([0.3, 1e-20, 1e-18])
    slopes = jax.grad(lambda q: backed_up(q).value)
    np.testing.assert_allclose(slopes(q), [1, 0.7e-18, 0.7e-20], rtol=1e-10)
    np.testing.assert_array_equal(slopes(jnp.zeros(3)), [1, 0, 0])
    hessian = jax.jacfwd(slopes)(jnp.array([0.3, 0.2, 0.1]))
    np.testing.assert_allclose(
        hessian, [[0, -0.1, -0.2], [-0.1, 0, 0.7], [-0.2, 0.7, 0]], atol=1e-15
    )


def test_whole_numbers_are_probabilities():
    assert backed_up([0, 1, 1]).value == 1
    perfect = backed_up([0, 0, 1])
    assert perfect.value == 0
    assert perfect.reliable


def test_a_lone_terminal_fails_only_by_itself():
    net = Network([(0, 1)], terminals=[0], edge_failure=0.5, node_failure=0.01)
    np.testing.assert_allclose(unreliability(net).value, 0.01)


@pytest.mark.parametrize(("x64", "q", "rtol"), [(True, 1e-200, 1e-14), (False, 1e-30, 1e-6)])
def test_values_below_the_smallest_float(x64, q, rtol):
    def log_risk(q):
        return unreliability(dodecahedron(q)).log_value

    with jax.enable_x64(x64):
        logs, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_risk)))(jnp.array([q, 1e-3]))
    np.testing.assert_allclose(logs, [np.log(2) + 3 * np.log(q), np.log(2.0060180892154e-9)], rtol)
    np.testing.assert_allclose(float(slopes[0]) * q, 3, rtol=10 * rtol)


def test_a_wide_network_is_refused_with_its_budget():
    net = Network.from_networkx(nx.grid_2d_graph(30, 30), edge_failure=1e-3)
    with pytest.raises(TooLarge, match="max_states=60,000,000"):
        unreliability(net, Exact())
    with pytest.raises(ValueError, match="key is None"):
        unreliability(net)


def test_a_plan_is_refused_for_another_structure():
    with pytest.raises(ValueError, match="call prepare on this one"):
        unreliability(random_network(0), Exact().prepare(dodecahedron(0.1)))


def test_importance_names_the_weak_parts():
    net = Network(
        [("a", "b"), ("a", "b"), ("b", "c")],
        edge_failure=[0.01, 0.02, 1e-6],
        node_failure={"b": 1e-5},
        shocks={"duct\x1b[2J": ([0, 1], 1e-3)},
    )
    report = network.importance(net)
    truth, slopes = brute_force(net)
    parts = [*report.links.values(), *report.nodes.values(), *report.shocks.values()]
    np.testing.assert_allclose([part.birnbaum for part in parts], slopes, rtol=1e-9)
    np.testing.assert_allclose(
        [p.criticality for p in parts], slopes * flat(net) / truth, rtol=1e-9
    )
    assert report.ranked()[0].kind == "shock"
    assert [part.name for part in report.cuts[1].components] == [("a", "b"), ("a", "b", 1)]
    shares = np.array([1e-3, 2e-4, 1e-5, 1e-6]) / truth
    np.testing.assert_allclose([cut.share for cut in report.cuts], shares)
    assert "\x1b" not in str(report)
    assert "link a - b #1" in str(report)
