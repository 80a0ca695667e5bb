"""Runs that need a process of their own. Each prints one line of JSON."""

import json
import os
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)


def walk(drift, **options):
    """A user's sampler with a loop of its own."""
    import jaxrare

    def sample(key):
        steps = jax.random.normal(key, (4,))
        return drift * jax.lax.scan(lambda total, step: (total + step, None), 0.0, steps)[0]

    return jaxrare.replicate(sample, key=jax.random.key(0), **options)


def family_questions():
    """For each family, an estimate as a function of one number and the run options."""
    from jaxrare import hypoexponential, markov, network, structural

    key = jax.random.key(0)

    def pair(q, **options):
        net = network.Network([(0, 1), (0, 1)], edge_failure=q)
        return network.unreliability(net, network.Crude(), key=key, **options)

    def stages(rate, **options):
        return hypoexponential.estimate_cdf(1.0, rate * jnp.ones(3), key=key, **options)

    def margin(load, **options):
        problem = structural.Problem(lambda x, load: 1 - load - x[0], 1, params=load)
        return structural.failure_probability(problem, structural.Crude(), key=key, **options)

    def queue(p, **options):
        def transitions(state, p):
            up = jnp.where(state == 0, 1, p)
            return jnp.stack([state + 1, state - 1]), jnp.stack([up, 1 - up])

        chain = markov.Chain(transitions, 0, lambda state: state == 3, params=p)
        return markov.hitting_probability(chain, markov.Crude(), key=key, **options)

    return {"network": pair, "hypoexponential": stages, "structural": margin, "markov": queue}


def devices():
    import jaxrare
    from jaxrare.core.engine import run

    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_disable_most_optimizations", True)
    meshes = [jax.make_mesh((n,), ("x",), devices=jax.devices()[:n]) for n in (1, 2)]
    meshes += [jax.make_mesh((2, 2), ("x", "y"))]
    results = {}
    for name, question in family_questions().items():
        estimates = [question(0.3, samples=10_001, batch_size=256, mesh=mesh) for mesh in meshes]
        results[name] = [[float(e.log_value), float(e.rel_error)] for e in estimates]

    def slope(mesh):
        return jax.value_and_grad(lambda d: walk(d, rel_error=0.003, mesh=mesh).log_value)

    three = jax.make_mesh((3,), ("x",), devices=jax.devices()[:3])
    runs = [slope(None), slope(three), jax.jit(slope(meshes[2]))]
    results["gradient"] = [np.array(each(0.5)).tolist() for each in runs]

    def slope_error(mesh):
        result = jaxrare.sensitivity(lambda d, _: walk(d, rel_error=0.003, mesh=mesh), 0.5)
        return [float(result.gradient), float(result.std_error)]

    results["errors"] = [slope_error(mesh) for mesh in (None, three, meshes[2])]
    run.FEW_PARAMETERS = 0
    results["one sum"] = [results["gradient"][0], np.array(slope(meshes[2])(0.5)).tolist()]
    return results


def solves():
    """Two independent batched solves, which alone fill the pool of two cores; then two devices."""
    import jaxrare

    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    jax.config.update("jax_num_cpu_devices", 2)

    def sample(key):
        loads = 1 + jax.random.uniform(key, (2,))
        first, second = (x * jnp.linalg.solve(x * np.eye(23), np.ones(23))[0] for x in loads)
        return (first + second) / 4 + 0.1 * jax.random.normal(key)

    meshes = None, jax.make_mesh((2,), ("x",))
    runs = (jaxrare.replicate(sample, key=jax.random.key(0), samples=2**15, mesh=x) for x in meshes)
    return [float(run.value) for run in runs]


def host(port, index, samples):
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        address, 2, int(index), coordinator_bind_address=address, heartbeat_timeout_seconds=10
    )
    mesh = jax.make_mesh((jax.device_count(),), ("hosts",))
    first = jax.value_and_grad(lambda d: walk(d, samples=2**18, mesh=mesh).log_value)(0.5)
    print(json.dumps(np.array(first).tolist()), flush=True)
    return float(walk(0.5, samples=int(samples), mesh=mesh).log_value)


def long_run(path, samples):
    import jaxrare
    from jaxrare.core.engine import drivers
    from jaxrare.core.engine.checkpoint import file

    # A test run that was started in the background ignores Ctrl-C, and so would its children.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Saving after every batch makes a short job last, and gives a kill many writes to land in.
    file.SAVE_SECONDS = drivers.SLICE_SECONDS = 0
    try:
        estimate = walk(0.5, samples=int(samples), checkpoint=path)
    except jaxrare.Interrupted as stop:
        estimate = stop.estimate
    return [float(estimate.log_value), estimate.samples, bool(estimate.reliable)]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
