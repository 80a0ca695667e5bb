"""Whether saved totals are what today's sampler draws. No hash can say, so some are drawn again."""

import math
from typing import Any

import jax
import numpy as np

from jaxrare.core.engine import tally, threads
from jaxrare.core.engine.checkpoint.file import Record, decode, encode
from jaxrare.core.engine.tally import Job, JobSpec, Slopes, Tally
from jaxrare.core.numerics.logspace import rounding_error
from jaxrare.core.result.moments import Moments
from jaxrare.core.result.record import GROUPS
from jaxrare.core.result.verdict import Totals

# A change of the model that moves the answer by one standard error alters this many of the hits
# that are drawn again, on average, so it goes unseen with a chance of exp(-10).
_ALTERED_HITS = 10
# Compilers round float32 draws differently.
_SAME_DRAWS = 1e-6


def saved_tally(spec: JobSpec, job: Job, record: Record) -> Tally | None:
    """The record's tally as this sampler would have it; None if it has another form."""
    blank, totals = tally.empty(spec, job), decode(record["totals"])
    faults_seen = {message for message, count in totals["faults"].items() if count.any()}
    if not faults_seen <= blank.totals.faults.keys():
        return None
    faults = {name: totals["faults"].get(name, x) for name, x in blank.totals.faults.items()}
    counts = {name: totals["counts"].get(name, x) for name, x in blank.totals.counts.items()}
    slopes = record["slopes"] and Slopes(**decode(record["slopes"]))
    groups = Tally(Totals(Moments(**totals["moments"]), faults, counts), slopes)
    found, expected = ([x.shape for x in jax.tree.leaves(each)] for each in (groups, blank))
    return groups if found == expected else None


def witness(groups: Moments, samples: int, old: Record | None) -> Record:
    """The group to draw again on resuming: one with a hit, as early in the run as there is one."""
    hit = (groups.mean > 0).any(axis=1)
    if old and (old["has_hits"] or not hit.any()):
        return old
    group = int(hit.argmax())
    summary = encode(_summary(groups, [group]))
    return {"group": group, "samples": samples, "has_hits": bool(hit.any()), "summary": summary}


def gives_witness(spec: JobSpec, job: Job, witness: Record) -> bool:
    """Whether the job draws the witness, which is proof enough where the model is known."""
    some = [witness["group"]]
    found = _draw(spec, job.of_length(witness["samples"], spec.batch_size), some)
    return _agree(_summary(found.moments, some), decode(witness["summary"]))


def gives_totals(spec: JobSpec, job: Job, saved: Totals, hits: float) -> tuple[bool, Totals]:
    """Whether the job draws enough of ``saved`` to prove its model, and what it drew."""
    share = min(_ALTERED_HITS / math.sqrt(max(hits, 1)), 1)
    some = list(range(math.ceil(GROUPS * share)))
    found = _draw(spec, job, some)
    return _agree(_summary(found.moments, some), _summary(saved.moments, some)), found


def _draw(spec: JobSpec, job: Job, groups: list[int]) -> Totals:
    """The totals of these groups alone, by the program that a worker runs."""
    count = threads.thread_count() if spec.sampler(job.arrays).thread_safe else 1
    slopes = jax.device_put(tally.empty(spec, job, count).slopes)
    drawn = (threads.draw(spec, job, slopes, range(x, job.batches, GROUPS))[0] for x in groups)
    return threads.added(tally.empty(spec, job).totals, [part for parts in drawn for part in parts])


def _summary(groups: Moments, some: list[int]) -> Any:
    with np.errstate(divide="ignore"):
        logs = np.log(groups.count)[:, None], groups.log_unit + np.log(groups.mean)
    return np.hstack([*logs, groups.log_peaks.reshape(GROUPS, -1)])[some]


def _agree(found: np.ndarray, saved: np.ndarray) -> bool:
    tolerance = _SAME_DRAWS * (1 + np.abs(np.nan_to_num(saved, neginf=0)))
    return np.allclose(found, saved, 0, tolerance + 16 * rounding_error(saved, np))
