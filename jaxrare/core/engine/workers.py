"""Workers that keep their own totals: an accelerator, the devices of a mesh, a traced program.

Each worker's share stays on its device. Between slices only the small totals reach the host.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrare.core.engine import tally
from jaxrare.core.engine.tally import Job, JobSpec, Slopes, Tally
from jaxrare.core.result.record import GROUPS
from jaxrare.core.result.verdict import Totals


class OneDevice:
    """The only worker on an accelerator. It has the methods of ``threads.Threads``."""

    count = 1

    def __init__(self, spec: JobSpec, job: Job) -> None:
        self._spec, self._job = spec, job._replace(arrays=jax.device_put(job.arrays))

    def place(self, shares: list[Tally]) -> Tally:
        return jax.device_put(shares[0])

    def compile(self, share: Tally) -> None:
        self.advance(share, 0, 0)

    def advance(self, share: Tally, start: int, stop: int) -> tuple[Tally, Totals]:
        share = tally.advance(self._spec, self._job, share, tally.batches_of(0, 1, start, stop))
        return share, jax.device_get(share.totals)

    def slopes(self, share: Tally) -> Slopes | None:
        return share.slopes

    def close(self) -> None:
        pass


class Devices:
    """A worker on each device of a mesh. It has the methods of ``threads.Threads``."""

    def __init__(self, spec: JobSpec, job: Job, mesh: Mesh) -> None:
        self.count, self._spec, self._mesh = mesh.size, spec, _automatic(mesh)
        everywhere = NamedSharding(self._mesh, PartitionSpec())
        self._job = job._replace(arrays=_spread(job.arrays, everywhere))

    def place(self, shares: list[Tally]) -> Tally:
        return _spread(stacked(shares), _by_device(self._mesh))

    def compile(self, shares: Tally) -> None:
        self.advance(shares, 0, 0)

    def advance(self, shares: Tally, start: int, stop: int) -> tuple[Tally, Totals]:
        bounds = np.int32(start), np.int32(stop)
        shares, totals = _advance_on(self._mesh, self._spec, self._job, shares, *bounds)
        return shares, _to_host(totals)

    def slopes(self, shares: Tally) -> Slopes | None:
        return shares.slopes and _to_host(_slopes_on(self._mesh, self._spec, shares.slopes))

    def close(self) -> None:
        pass


def on_each_device(mesh: Mesh | None, work: Callable[..., Any], *args: Any) -> Any:
    """``work(mesh, *args)`` on every device, inside a traced program. They must all agree."""
    if mesh is None:
        return work(None, *args)
    mesh, everywhere = _automatic(mesh), PartitionSpec()
    return _shard_map(mesh, functools.partial(work, mesh), everywhere, everywhere)(*args)


def advance_here(
    mesh: Mesh | None, spec: JobSpec, job: Job, share: Tally, start: Any, stop: Any
) -> tuple[Tally, Totals]:
    """On one device of a traced program: its share after more batches, and the groups' totals."""
    worker, count = (0, 1) if mesh is None else (lax.axis_index(mesh.axis_names), mesh.size)
    share = tally.advance(spec, job, share, tally.batches_of(worker, count, start, stop, jnp))
    if mesh is None:
        return share, share.totals
    return share, tally.gather(lax.all_gather(share.totals, mesh.axis_names))


def slopes_here(mesh: Mesh | None, spec: JobSpec, slopes: Slopes | None) -> Slopes | None:
    """On one device of a traced program: the slopes of all the devices together."""
    if mesh is None or slopes is None:
        return slopes
    if spec.slopes_by_group and GROUPS % mesh.size == 0:
        return tally.gather(lax.all_gather(slopes, mesh.axis_names))
    if spec.slopes_by_group:
        slopes = _in_all_groups(slopes, lax.axis_index(mesh.axis_names))
    unit = lax.pmax(slopes.log_unit, mesh.axis_names)
    return Slopes(unit, lax.psum(slopes.in_unit(unit), mesh.axis_names))


def _in_all_groups(slopes: Slopes, worker: Any) -> Slopes:
    """A worker's slopes, with empty rows for the groups that it never meets."""
    rows = len(slopes.log_unit)
    places = np.arange(rows) * (GROUPS // rows) + worker % (GROUPS // rows)

    def widened(x: Any, blank: float) -> Any:
        return jnp.full((GROUPS, *x.shape[1:]), blank, x.dtype).at[places].set(x)

    return Slopes(widened(slopes.log_unit, -np.inf), [widened(x, 0) for x in slopes.sums])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _advance_on(mesh: Mesh, spec: JobSpec, job: Job, shares: Tally, *bounds: Any) -> Any:
    def work(shares: Tally, common: Any) -> tuple[Tally, Totals]:
        share, totals = advance_here(mesh, spec, common[0], _first_rows(shares), *common[1:])
        return jax.tree.map(lambda x: x[None], share), totals

    specs = PartitionSpec(mesh.axis_names), PartitionSpec()
    return _shard_map(mesh, work, specs, specs)(shares, (job, *bounds))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _slopes_on(mesh: Mesh, spec: JobSpec, slopes: Slopes) -> Slopes:
    def work(slopes: Slopes) -> Slopes | None:
        return slopes_here(mesh, spec, _first_rows(slopes))

    return _shard_map(mesh, work, PartitionSpec(mesh.axis_names), PartitionSpec())(slopes)


def from_first_host(mesh: Mesh | None, value: np.ndarray) -> np.ndarray:
    """``value`` as the process of the mesh's first device has it. Every process must call this."""
    if mesh is None or not mesh.is_multi_process:
        return value
    mesh = _automatic(mesh)
    rows = _spread(np.broadcast_to(value, (mesh.size, *value.shape)), _by_device(mesh))
    return _to_host(jax.jit(_first_rows, out_shardings=NamedSharding(mesh, PartitionSpec()))(rows))


def _shard_map(mesh: Mesh, work: Callable[..., Any], in_specs: Any, out_specs: Any) -> Any:
    # The check of varying axes would reject the constant carries of users' own loops.
    return jax.shard_map(work, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


def _automatic(mesh: Mesh) -> Mesh:
    """Automatic axes keep sharding out of the types of arrays."""
    return Mesh(mesh.devices, mesh.axis_names)


def _by_device(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def _spread(tree: Any, sharding: NamedSharding) -> Any:
    """Arrays that every process has, each part on its own device."""

    def spread(array: Any) -> Any:
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            return array
        array = np.asarray(array)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(spread, tree)


def stacked(trees: list[Any]) -> Any:
    """The trees along a new first axis, on the host."""
    return jax.tree.map(lambda *parts: np.array(parts), *trees)


def _first_rows(tree: Any) -> Any:
    return jax.tree.map(lambda x: x[0], tree)


def _to_host(replicated: Any) -> Any:
    """This process's copy of arrays that every device holds."""
    return jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), replicated)
