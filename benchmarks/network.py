"""Networks: hit-and-run, the exact method and the default sampler, each beside a baseline."""

import functools
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import topohub
from graphillion import GraphSet

import jaxrare
from benchmarks import network_baselines as baselines
from benchmarks.harness import BEYOND_LIMITS, on_every_core, print_table, timed, within_limits
from jaxrare import network
from jaxrare.core.engine.threads import thread_count
from jaxrare.core.sampling.mcmc import HitAndRun, Walkers
from jaxrare.network.kernels.splitting import MISSION, Lifetimes

KEY = jax.random.key(0)


def graphs() -> dict[str, tuple[nx.Graph, list | None]]:
    """The benchmark graphs and their terminals."""
    dodecahedron = nx.dodecahedral_graph()
    three = nx.Graph(
        [node if node in (0, 15) else 20 * copy + node for node in edge]
        for copy in range(3)
        for edge in dodecahedron.edges
    )
    grids = [nx.convert_node_labels_to_integers(nx.grid_2d_graph(*n)) for n in [(10, 10), (100, 3)]]
    germany = nx.node_link_graph(topohub.get("sndlib/germany50"), edges="edges")
    return {
        "dodecahedron": (dodecahedron, [0, 15]),
        "K10": (nx.complete_graph(10), [0, 9]),
        "10×10 grid": (grids[0], [0, 99]),
        "three dodecahedra": (three, [0, 15]),
        "germany50, all terminals": (germany, None),
        "3×100 strip": (grids[1], [0, 299]),
    }


def build(graph: nx.Graph, terminals: list | None, q: float) -> network.Network:
    return network.Network.from_networkx(graph, terminals=terminals, edge_failure=q)


def hit_and_run() -> None:
    """Steps inside the last level of the paper's q = 1e-6 case, at the sampler's own lane count."""
    net = build(*graphs()["dodecahedron"], 1e-6)
    wiring, lanes, steps = net._wiring, 512, 4000
    lifetimes = Lifetimes.of(wiring, net.edge_failure)
    threshold = MISSION - float(lifetimes.mean[0])
    start = np.where((wiring.ends == wiring.terminals[0]).any(axis=0), threshold - 0.2, 0.0)
    counts = jnp.zeros(lanes, jnp.int32)
    walkers = Walkers(jnp.tile(start[:, None], lanes), jnp.zeros(lanes), counts, counts)
    move = jax.jit(lambda key: HitAndRun(steps).move(key, lifetimes, walkers, MISSION, 1.0))
    keys = list(jax.random.split(KEY, thread_count()))
    move(KEY)
    with ThreadPoolExecutor(len(keys)) as pool:
        ours = timed(lambda: list(pool.map(lambda key: move(key).accepted.sum().item(), keys)))
    total = lanes * steps * len(keys)
    arguments = wiring.ends, np.array(wiring.terminals), threshold, start, 10**6
    scalar = timed(lambda: on_every_core(lambda rng: baselines.hit_and_run(*arguments, rng)))
    theirs = scalar.warm / (10**6 * len(scalar.result))
    print_table(
        "A hit-and-run step on the dodecahedron",
        ["", "ns a step", "share accepted", "speed-up"],
        [
            ["numba, union-find", theirs * 1e9, np.mean(scalar.result) / 1e6, 1.0],
            [
                "jaxrare",
                ours.warm / total * 1e9,
                sum(ours.result) / total,
                theirs * total / ours.warm,
            ],
        ],
    )
    row = timed(lambda: network.unreliability(net, network.Splitting(), key=KEY, samples=10**4), 1)
    print(
        f"\nThe paper's row, with its pilot: {row.result}; "
        f"{row.first:.1f} s cold, {row.warm:.1f} s warm"
    )


def graphillion(graph: nx.Graph, terminals: list | None, q: float, order: str) -> float:
    """Graphillion sums the reliability, so the unreliability is what remains of 1."""
    GraphSet.set_universe(list(graph.edges), traversal=order)
    return 1 - GraphSet.reliability(dict.fromkeys(graph.edges, 1 - q), terminals or list(graph))


def exact() -> None:
    """Graphillion gets the better of its own order of the links and the graph's."""
    rows, q = [], 1e-6
    for name, (graph, terminals) in graphs().items():
        net = build(graph, terminals, q)
        ours = timed(functools.partial(network.unreliability, net, network.Exact()))
        value, peer = float(ours.result.value), [BEYOND_LIMITS, ""]
        runs = [within_limits(graphillion, graph, terminals, q, o) for o in ("greedy", "as-is")]
        if best := min(filter(None, runs), default=None):
            peer = [best.first, abs(best.result / value - 1)]
        rows.append([name, value, ours.first, ours.warm, *peer])
    header = ["q = 1e-6", "U", "first call, s", "later, s", "Graphillion, s", "its relative error"]
    print_table("Exact beside Graphillion", header, rows)


def default_sampler() -> None:
    """Turnip is credited with its own error estimate, even where its value is far too low."""
    rows, q = [], 1e-6
    for name, (graph, terminals) in graphs().items():
        net = build(graph, terminals, q)
        truth = float(network.unreliability(net).value)
        began = time.perf_counter()
        method = network.Auto(exact=False).prepare(net, key=KEY)
        planning = time.perf_counter() - began
        ours = timed(functools.partial(network.unreliability, net, method, key=KEY, samples=2**17))
        work = ours.warm * float(ours.result.rel_error) ** 2
        wiring, samples = net._wiring, 10**9 // (len(net.edges) * len(net.nodes) * 4)
        arguments = wiring.ends, np.array(wiring.terminals), q
        baselines.turnip(*arguments, 1, np.random.default_rng(0))
        job = functools.partial(baselines.turnip, *arguments, samples)
        scalar = timed(functools.partial(on_every_core, job), 0)
        weights = np.concatenate(scalar.result) / truth
        theirs = scalar.first * weights.var() / len(weights) / weights.mean() ** 2
        rows.append(
            [name, planning, ours.first - ours.warm, work, theirs, theirs / work, weights.mean()]
        )
    header = [
        "q = 1e-6",
        "planning, s",
        "compiling, s",
        "jaxrare",
        "turnip",
        "ratio",
        "turnip / truth",
    ]
    print_table("Time × relative variance in seconds: the default sampler and turnip", header, rows)


def large() -> None:
    """Value and gradient at 1%, planning and compilation included."""
    cases = {
        "50×50 grid": (nx.grid_2d_graph(50, 50), [(0, 0), (49, 49)], 1e-6),
        "4-regular, 1,000 nodes": (nx.random_regular_graph(4, 1000, seed=0), None, 1e-4),
    }
    rows = []
    for name, case in cases.items():
        net = build(*case)
        job = timed(
            lambda n=net: jaxrare.sensitivity(
                lambda n, key: network.unreliability(n, key=key), n, key=KEY
            ),
            1,
        )
        rows.append(
            [
                name,
                job.result.estimate,
                float(job.result.elasticity.edge_failure.sum()),
                job.first,
                job.warm,
            ]
        )
    print_table("Large networks", ["", "U", "summed elasticity", "first call, s", "later, s"], rows)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error", jaxrare.UnreliableWarning)
    hit_and_run()
    exact()
    default_sampler()
    large()


if __name__ == "__main__":
    main()
