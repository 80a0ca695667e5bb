"""The default choice of a method."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core import Estimate, Run, TooLarge, concrete, detach, is_traced, solve, with_bounds
from jaxrare.core.result.doubts import OUT_OF_TIME, TARGET_MISSED
from jaxrare.core.result.record import ASSURANCES
from jaxrare.markov.measures.missions import target_of
from jaxrare.markov.methods.exact import Exact, first_attempt
from jaxrare.markov.methods.splitting import Splitting
from jaxrare.markov.methods.zva import ZVA
from jaxrare.markov.model.question import MarkovMethod, Measure, Unavailability
from jaxrare.markov.planning.aggregation.lumping import Lumping, find_lumping
from jaxrare.markov.planning.glance import Glance, glance

NEEDS_KEY = (
    "The chain is too large to solve quickly, so the default samples it: pass "
    "key=jax.random.key(0), or pass Exact() to solve it however long that takes."
)


class Auto(MarkovMethod):
    """What ``method=None`` runs. Name it to ``prepare`` the default for ``jit`` or ``vmap``.

    It is :class:`Exact` if the chain is small, or if it lumps into a small one. Otherwise it is
    :class:`ZVA` if a short search accounts for every failure, and :class:`Splitting` if not.

    Parameters
    ----------
    exact
        False keeps the choice among the samplers, and lumps the chain only if they are flagged.

    References
    ----------
    W. K. Grassmann, M. I. Taksar and D. P. Heyman, "Regenerative analysis and steady state
    distributions for Markov chains", Operations Research 33(5), 1985.

    D. Reijsbergen, P.-T. de Boer, W. Scheinhardt and S. Juneja, "Some advances in importance
    sampling of reliability models based on zero variance approximation".

    Examples
    --------
    >>> from jaxrare import markov
    >>> chain = markov.Chain.from_matrix([[0, 1, 0], [0.999, 0, 0.001], [0, 0, 1]], 0, failed=2)
    >>> print(markov.mttf(chain, markov.Auto().prepare(chain)))
    2000 (Exact, exact)
    """

    exact: bool = eqx.field(static=True, default=True)

    def _make_plan(self, measure: Measure, key: Array | None) -> tuple[MarkovMethod, ...] | None:
        """For ``prepare``, the first methods that between them answer every measure."""
        chain = concrete(measure.chain, "Auto")
        if type(measure) is not Measure:
            return None
        chosen: list[MarkovMethod] = []
        for method in (Exact(), _Lumped())[: 2 * self.exact]:
            with contextlib.suppress(TooLarge):
                chosen.append(prepared := method.prepare(chain))
                if not (isinstance(prepared, Exact) and prepared._plan_for(measure, key).refusals):
                    return tuple(chosen)
        suffices = glance(Unavailability(chain)).suffices
        # The pilot only steers, and the default was always prepared without a key.
        key = jnp.zeros(2, np.uint32) if key is None else key
        return *chosen, (ZVA() if suffices else Splitting()).prepare(chain, key=key)

    def _answer(
        self, measure: Measure, chosen: tuple[MarkovMethod, ...] | None, key: Array | None, run: Run
    ) -> Estimate:
        if measure.exact_only:
            prepared = [method for method in chosen or () if isinstance(method, Exact)]
            return solve(prepared[0] if prepared else first_attempt(measure), measure, key, run)
        if chosen is None:
            attempts = self._attempts(measure, key, run)
        else:
            attempts = (_attempt(method, measure, key, run) for method in chosen)
        doubtful = None
        for attempt in attempts:
            with contextlib.suppress(TooLarge):
                estimate = attempt()
                reliable = detach(estimate).reliable
                if (
                    key is None
                    or is_traced(reliable)
                    or np.asarray(reliable).all()
                    or _was_cut_short(estimate)
                ):
                    return estimate
                # Of two doubtful answers the later stands, unless it is no number.
                if doubtful is None or np.isfinite(detach(estimate.log_value)).all():
                    doubtful = estimate
        if doubtful is None:
            raise TooLarge("The prepared method cannot answer this: prepare it with exact=False.")
        return doubtful

    def _attempts(
        self, measure: Measure, key: Array | None, run: Run
    ) -> Iterator[Callable[[], Estimate]]:
        if self.exact:
            yield _attempt(first_attempt(measure), measure, key, run)
            yield _attempt(_Lumped(), measure, key, run)
        if key is None and self.exact:
            raise ValueError(NEEDS_KEY)
        seen = glance(measure)
        if seen.suffices:
            yield _attempt(ZVA(max_states=seen.max_states), measure, key, run)
            # Its file is not another method's to resume.
            run = dataclasses.replace(run, checkpoint=None)
        yield lambda: _with_glance(solve(Splitting(), measure, key, run), seen)
        if not self.exact:
            yield _attempt(_Lumped(), measure, key, run)


class _Lumped(MarkovMethod):
    """Solve the chain of the cells, if the chain is lumpable."""

    def _make_plan(self, measure: Measure, key: Array | None) -> tuple[Lumping, Exact | None]:
        if type(measure) is not Measure:
            return find_lumping(measure.chain, isinstance(measure, Unavailability), False), None
        lumping = find_lumping(measure.chain, through_failure=True, reused=True)
        exact = Exact().prepare(lumped := lumping.lumped(measure.chain))
        if refusals := exact._plan_for(Measure(lumped), key).refusals:
            raise TooLarge(refusals[0][1])
        return lumping, exact

    def _answer(self, measure: Measure, plan: Any, key: Array | None, run: Run) -> Estimate:
        lumping, exact = plan
        # One state in so many could have differed unseen.
        error = 1 / lumping.tested.astype(jnp.result_type(float))
        if exact is None and not is_traced(target := target_of(run)) and error > target:
            raise TooLarge("The lumping is not tested on enough states for this rel_error.")
        small = dataclasses.replace(measure, chain=lumping.lumped(measure.chain))
        estimate = solve(exact or first_attempt(small), small, key, run)
        estimate = dataclasses.replace(
            estimate,
            rel_error=estimate.rel_error + error,
            method="Lumping",
            _kind="sampled",
            _count=jnp.broadcast_to(
                np.arange(2, dtype=np.uint32) * lumping.tested, (*estimate.log_value.shape, 2)
            ),
            _assurance=np.array(ASSURANCES.index("pilot"), np.int8),
            _log_bounds=np.array([-np.inf, np.inf], np.float32),
        ).with_details(cells=np.int32(len(lumping.states)))
        if lumping.fingerprint is None:
            return estimate
        return lumping.fingerprint.verify(estimate, measure.chain)


def _attempt(method: MarkovMethod, *question: Any) -> Callable[[], Estimate]:
    return lambda: solve(method, *question)


def _was_cut_short(estimate: Estimate) -> bool:
    """Whether the caller's own limits stopped it, which would stop another method too."""
    late, short = (np.any(estimate._doubts.get(x, False)) for x in (OUT_OF_TIME, TARGET_MISSED))
    # A run that met a fault stops short of its target by itself.
    return bool(late or (short and not np.any(estimate.details.get("faults", 0))))


def _with_glance(estimate: Estimate, seen: Glance) -> Estimate:
    estimate = estimate.with_details(**seen.details)
    return estimate if seen.bounds is None else with_bounds(estimate, *seen.bounds)
