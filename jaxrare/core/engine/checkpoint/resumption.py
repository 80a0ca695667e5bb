"""Take up a saved run where that is sound.

Kernels and plans change. If today's sampler still gives the saved draws, the run goes on as if
unbroken. If not, and the model is known to be the same, its estimate is pooled with a new run's.
"""

import dataclasses
import math

import jax
import numpy as np
from jax.sharding import Mesh

from jaxrare.core.engine import drivers, tally, watch
from jaxrare.core.engine.checkpoint import replay
from jaxrare.core.engine.checkpoint.file import Checkpoint, Record, encode, key_words
from jaxrare.core.engine.diagnostics import assess
from jaxrare.core.engine.drivers import State
from jaxrare.core.engine.options import Run
from jaxrare.core.engine.tally import Job, JobSpec, Tally
from jaxrare.core.result import doubts, pooling, storage
from jaxrare.core.result.estimate import Estimate
from jaxrare.core.result.loading import UNFINISHED
from jaxrare.core.result.verdict import Totals
from jaxrare.core.tracing.fingerprint import fingerprint

UNVERIFIED = (
    "These are the checkpoint's samples, but it cannot be shown that they are of this model: if "
    "they are, read them with Estimate.load, and merge them with a run that has another key."
)

_DISAGREEMENT_SIGMAS = 6
# A saved batch size is kept unless it is this many times too small or too large.
_BATCH_LATITUDE = 64
_EASIEST_TARGET = 0.05
# No batch has an index from here on.
_FIRST_FRESH_INDEX = 2**30


class Unverified(Exception):
    """The file may be this model's, but cannot be continued. ``estimate`` has its samples."""

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(UNVERIFIED)
        self.estimate = estimate.doubt(True, UNVERIFIED)


def run_saved(
    file: Checkpoint, spec: JobSpec, job: Job, run: Run, method: str, whole: bool
) -> tuple[Estimate, Tally]:
    """As ``drivers.run_eagerly``, going on from what ``file`` holds and saving to it."""
    place = file.next_run(job.key)
    saved = file.records[place] if place < len(file.records) else {}
    samples, size = job.samples_in(job.batches, spec.batch_size), saved.get("batch_size", 0)
    if run.batch_size is None and 1 / _BATCH_LATITUDE <= size / spec.batch_size <= _BATCH_LATITUDE:
        spec = spec._replace(batch_size=size)
    entry = _Entry(file, place, spec, job, run.mesh, method, whole)
    if saved:
        watch.phase("checking the checkpoint")
        entry.take_up(saved)
    return entry.finish(samples)


@dataclasses.dataclass
class _Entry:
    """One run and its record. ``earlier`` is what other samplers found for the same answer."""

    file: Checkpoint
    place: int
    spec: JobSpec
    job: Job
    mesh: Mesh | None
    method: str
    whole: bool
    earlier: Estimate | None = None
    record: Record = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        inputs = [self.job.arrays[position] for position in self.spec.differentiated]
        self.differentiated = fingerprint(inputs).digest if inputs else None

    def take_up(self, saved: Record) -> None:
        """Continue ``saved``, pool it, or replace it if it is of no use; or else raise."""
        file, is_last = self.file, self.place == len(self.file.records) - 1
        self.earlier = _estimate_in(saved["earlier"])
        if self._can_continue(saved):
            self.record = saved
            return
        estimate, self.earlier = _estimate_in(saved["estimate"]), None
        if saved["model"] != file.model:
            if file.estimate is None or self.differentiated:
                raise file.refusal("cannot be shown to hold this model's run")
            raise Unverified(storage.from_document(Estimate, file.estimate))
        if is_last and (saved["differentiated"] or self.differentiated):
            raise file.refusal("comes from a run with another set of differentiated parameters")
        if not file.sees_whole_model:
            raise file.refusal("has draws that come out otherwise now, as for another model")
        if is_last and self.whole and estimate is not None and pooling.is_curable(estimate):
            self.earlier = dataclasses.replace(estimate, method=self.method, _notes={})

    def finish(self, samples: int) -> tuple[Estimate, Tally]:
        """Run until the estimate, the earlier samples included, meets the job's goal."""
        earlier, target = self.earlier, float(self.job.rel_error)
        if earlier is None:
            return self._run(samples, target)
        error, left = float(earlier.rel_error), samples - earlier.samples
        if left <= 0 or (error <= target and earlier.reliable and not self.record):
            blank = tally.empty(self.spec, self.job)
            nothing = assess(self.spec, self.job, blank.totals, 0).estimate
            earlier = earlier.with_details(**(nothing.details | earlier.details))
            return earlier.doubt(error > target > 0, doubts.TARGET_MISSED), blank
        # This much is left to do if the two samplers are equally good.
        lacking = max(target**-2 - error**-2, _EASIEST_TARGET**-2) if target else math.inf
        for goal in (max(lacking**-0.5, target), target):
            own, groups = self._run(left, goal)
            pooled, is_late = self._pooled(own), doubts.OUT_OF_TIME in own._doubts
            if not target or pooled.rel_error <= target or is_late:
                break
        if target and own.rel_error < pooled.rel_error:
            return own, groups
        pooled = pooled.doubt(float(pooled.rel_error) > target > 0, doubts.TARGET_MISSED)
        return pooled.doubt(is_late, doubts.OUT_OF_TIME), groups

    def is_due(self) -> bool:
        return self.file.is_due()

    def save(self, job: Job, state: State) -> None:
        samples, totals = job.samples_in(state.done, self.spec.batch_size), state.groups.totals
        estimate = self._pooled(self._so_far(job, totals, state.done)).note(True, UNFINISHED)
        self.record = {
            **self._identity(job),
            "model": self.file.model,
            "batches": state.done,
            "samples": samples,
            "goal": _goal(job),
            "next_check": state.next_check,
            "totals": encode(totals),
            "slopes": encode(state.groups.slopes),
            "witness": replay.witness(totals.moments, samples, self.record.get("witness")),
            "earlier": self.earlier and storage.to_document(self.earlier),
            "estimate": storage.to_document(estimate) if self.whole else None,
        }
        self.file.save(self.place, self.record)

    def _identity(self, job: Job) -> Record:
        return {
            "method": self.method,
            "key": key_words(job.key),
            "batch_size": self.spec.batch_size,
            "differentiated": self.differentiated,
        }

    def _can_continue(self, saved: Record) -> bool:
        job = self._job(saved["samples"])
        groups = replay.saved_tally(self.spec, job, saved)
        if groups is None or any(saved[name] != x for name, x in self._identity(job).items()):
            return False
        if saved["model"] == self.file.model:
            return replay.gives_witness(self.spec, job, saved["witness"])
        held = self._so_far(job, groups.totals, saved["batches"])
        hits = held.details["effective_hits"]
        is_same, found = replay.gives_totals(self.spec, job, groups.totals, hits)
        if is_same:
            return True
        fresh = self._so_far(job, found, saved["batches"])
        gap = abs(float(fresh.log_value) - float(held.log_value))
        if gap > _DISAGREEMENT_SIGMAS * math.hypot(fresh.rel_error, held.rel_error):
            raise self.file.refusal("comes from a run with another model or plan")
        if saved["model"] is None and not self.differentiated:
            # Format 1 holds the means alone. The sampler knows what completes them.
            raise Unverified(held)
        return False

    def _job(self, samples: int) -> Job:
        """The job with that many samples, which share none with the earlier runs."""
        job = self.job.of_length(samples, self.spec.batch_size)
        if self.earlier is None:
            return job
        index = _FIRST_FRESH_INDEX + len(self.earlier._seeds)
        return job._replace(key=jax.random.fold_in(job.key, index))

    def _run(self, samples: int, target: float) -> tuple[Estimate, Tally]:
        held, size, start = self.record.get("samples", 0), self.spec.batch_size, None
        job = self._job(max(samples, held))
        job = job._replace(rel_error=np.asarray(target, job.rel_error.dtype))
        if groups := self.record and replay.saved_tally(self.spec, job, self.record):
            done, next_check = self.record["batches"], int(job.batches)
            if self.record["goal"] == _goal(job):
                next_check = self.record["next_check"]
            elif target:
                wanted = assess(self.spec, job, groups.totals, done).next_check
                next_check = int(max(wanted, drivers.first_check(self.spec, job)))
            if held % size and samples > held:
                done -= 1
                job = job._replace(resumed=np.array([done, held % size], np.int32))
            start = State(done, next_check, groups)
        estimate, state = drivers.run_eagerly(self.spec, job, self.mesh, self.method, start, self)
        if self.record["model"] != self.file.model:
            self.save(job, state)
        return estimate, state.groups

    def _so_far(self, job: Job, totals: Totals, batches: int) -> Estimate:
        """The estimate, judged with no target."""
        job = job._replace(rel_error=0 * job.rel_error)
        return assess(self.spec, job, totals, batches, self.method).estimate

    def _pooled(self, own: Estimate) -> Estimate:
        if self.earlier is None:
            return own
        return pooling.merge([self.earlier, own])._with_only(own.details)


def _goal(job: Job) -> list[float]:
    return [float(job.batches), float(job.last_batch_size), float(job.rel_error)]


def _estimate_in(document: Record | None) -> Estimate | None:
    return None if document is None else storage.from_document(Estimate, document)
