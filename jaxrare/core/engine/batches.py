"""How many replications are computed together."""

import functools
from typing import Any

import jax
import numpy as np

from jaxrare.core.engine import tally
from jaxrare.core.engine.options import Run
from jaxrare.core.engine.sampler import Sampler
from jaxrare.core.engine.tally import Job, JobSpec
from jaxrare.core.result.record import GROUPS
from jaxrare.core.tracing import jaxprs

MAX_BATCHES = 2**30

CPU_BYTES = 2**27
"""The memory for one batch on a CPU. It is fixed, so that results do not depend on the machine."""

DEVICE_SHARE = 1 / 16
"""The share of an accelerator's memory for one batch. The rest is the caller's, or for ``vmap``."""

UNKNOWN_DEVICE_BYTES = 2**33

MOST_LANES = 2**18
"""This fills any accelerator, and a ``rel_error`` run takes at least 32 batches."""

# A kernel holds a few copies of its parameters and their gradients, whatever its batch.
_COPIES = 4


def batch_size(sampler: Sampler, spec: JobSpec, job: Job, run: Run, samples: int) -> int:
    """The user's size, or the sampler's as far as memory allows; on an accelerator, as many as fit.

    A sampler that calls the host gains nothing from a larger batch, and keeps its own.
    """
    if run.batch_size is not None:
        size = min(run.batch_size, samples)
    else:
        # A short run still fills the groups. Powers of two keep the compiled sizes few.
        most = min(1 << (-(-samples // GROUPS) - 1).bit_length(), MOST_LANES)
        size, budget = min(sampler.batch_size, most), accelerator_bytes(run)
        most = most if budget and sampler.thread_safe else size
        leaves, layout = jax.tree.flatten(job)
        types = layout, tuple(map(jax.typeof, leaves))
        size = min(
            _fitting(spec._replace(batch_size=size), types, most, budget or CPU_BYTES), samples
        )
    if samples > size * MAX_BATCHES:
        raise ValueError(
            f"{samples} samples in batches of {size} are more than {MAX_BATCHES} batches: raise "
            "batch_size, or lower samples or max_samples."
        )
    return size


def accelerator_bytes(run: Run) -> int | None:
    """The memory for one batch on the run's devices; None if they are CPUs."""
    device = jax.local_devices()[0] if run.mesh is None else run.mesh.local_devices[0]
    if (jax.default_backend() if run.mesh is None else device.platform) == "cpu":
        return None
    limit = (device.memory_stats() or {}).get("bytes_limit", UNKNOWN_DEVICE_BYTES)
    # Rounded, since every host must come to the same size.
    return int(2 ** round(np.log2(limit)) * DEVICE_SHARE)


@functools.lru_cache(maxsize=256)
def _fitting(spec: JobSpec, types: Any, most: int, budget: int) -> int:
    """The size of ``spec`` times a power of two, at most ``most``, whose kernel fits ``budget``."""
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types[1]]
    traced = tally.draw_batch.trace(spec, types[0].unflatten(shapes), np.int32(0))
    budget += _COPIES * sum(x.size * x.dtype.itemsize for x in shapes)
    needed = jaxprs.peak_bytes(traced.jaxpr.jaxpr)
    # Fusion only lowers the need, so the compiler is asked only where that could change the size.
    if needed * most > budget * spec.batch_size:
        needed = getattr(traced.lower().compile().memory_analysis(), "temp_size_in_bytes", needed)
    factor = 2.0 ** np.floor(np.log2(budget / max(needed, 1)))
    return int(np.clip(spec.batch_size * factor, 1, most))
