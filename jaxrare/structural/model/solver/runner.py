"""The one door to a solver: every call is looked up, charged, run and stored here."""

import concurrent.futures as futures
import contextlib
import dataclasses
import functools
import math
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from jaxrare.structural.model.solver.cache import Cache, Call
from jaxrare.structural.model.solver.fingerprint import fingerprint

_MOST_REMEMBERED = 2**17
_ASSUMED_WORKERS = 4
# Solvers that run in parallel do not repeat their last digits.
_SAME_RESULT = 1e-6

Outcome = tuple[list[Call], Callable[[], Any]]
"""Calls that were run together, and a function that gives their result or raises their error."""


class OutOfCalls(RuntimeError):
    """The next calls would pass ``max_calls``."""


class Signature(Protocol):
    """How stored numbers become the arguments of g."""

    @property
    def names(self) -> Sequence[str | int]: ...

    def arguments(self, x: np.ndarray, params: np.ndarray) -> tuple[Any, ...]: ...


@dataclasses.dataclass(eq=False)
class Account:
    """What one question has asked of a solver."""

    calls: int = 0  # really made
    charged: int = 0  # with those read from the cache, so that a resumed run ends where it would
    nans: int = 0
    error: BaseException | None = None
    known: dict[Call, float] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(eq=False)
class Runner:
    """Runs one solver. XLA calls it from threads of its own, so the accounts are kept here."""

    g: Callable[..., Any]
    vectorized: bool
    # These do not change the model, so a checkpoint holds for other values of them.
    executor: futures.Executor | None = dataclasses.field(compare=False)
    cache: Path | None = dataclasses.field(compare=False)
    max_calls: int | None = dataclasses.field(compare=False)
    errors_are_nan: bool

    def __post_init__(self) -> None:
        self._lock = threading.RLock()
        self._accounts: list[Account] = []
        # A compiled program runs after its question has returned, and is charged here.
        self._standing = Account()
        self._fingerprint: str | None = None

    @classmethod
    def shared(cls, g: Any, vectorized: bool, executor: Any, *options: Any) -> "Runner":
        """One runner for equal boxes, so that a box built anew compiles nothing."""
        identity = id(g), vectorized, id(executor), *options
        return _RUNNERS.setdefault(identity, cls(g, vectorized, executor, *options))

    @property
    def workers(self) -> int:
        """How many calls can run at once. The ``Executor`` interface does not say."""
        if self.executor is None:
            return 1
        return getattr(self.executor, "_max_workers", None) or _ASSUMED_WORKERS

    @property
    def calls_left(self) -> float:
        """What ``max_calls`` still allows."""
        charged = max(account.charged for account in self._open_accounts())
        return (self.max_calls or math.inf) - charged

    @contextlib.contextmanager
    def account(self) -> Iterator[Account]:
        """Count the calls made inside. An account opened within another shares its budget."""
        account = Account()
        if not self._accounts:
            self._standing, self._fingerprint = Account(), None
        self._accounts.append(account)
        try:
            yield account
        finally:
            self._accounts.remove(account)

    def evaluate(self, calls: list[Call], signature: Signature) -> np.ndarray:
        """g for each call. None is run twice."""
        with self._lock, contextlib.ExitStack() as stack:
            try:
                cache = None if self.cache is None else stack.enter_context(Cache.open(self.cache))
                return self._evaluate(calls, signature, cache)
            except BaseException as error:
                for account in self._accounts:
                    account.error = account.error or error
                raise

    def _open_accounts(self) -> list[Account]:
        return self._accounts or [self._standing]

    def _evaluate(self, calls: list[Call], signature: Signature, cache: Cache | None) -> np.ndarray:
        known = self._accounts[0].known if self._accounts else {}
        if len(known) > _MOST_REMEMBERED:
            known.clear()
        if cache is not None:
            self._verify(cache, calls[0].settings, signature)
        new = [call for call in dict.fromkeys(calls) if call not in known]
        self._charge(len(new))
        if cache is not None:
            known.update(cache.read(new, with_errors=self.errors_are_nan))
        for results, error in self._run([call for call in new if call not in known], signature):
            known.update(results)
            if cache is not None:
                cache.write(results, error)
        values = np.array([known[call] for call in calls])
        for account in self._accounts:
            account.nans += int(np.isnan(values).sum())
        return values

    @property
    def gave_nan(self) -> bool:
        """Whether a call has given NaN in the question that is under way."""
        return any(account.nans for account in self._accounts)

    def _charge(self, count: int) -> None:
        if count > self.calls_left:
            raise OutOfCalls(f"g has used up max_calls={self.max_calls}: raise it.")
        for account in self._open_accounts():
            account.charged += count

    def _verify(self, cache: Cache, settings: str, signature: Signature) -> None:
        """Let a solver that looks new use the stored calls only if it repeats some of them."""
        self._fingerprint = self._fingerprint or fingerprint(self.g)
        if cache.knows(self._fingerprint, signature.names):
            return
        stored = cache.witnesses(settings)
        if not stored and not cache.is_empty():
            raise cache.refusal("belongs to another model, with other code and other params")
        self._charge(len(stored))
        results = {c: g for done, _ in self._run(list(stored), signature) for c, g in done.items()}
        size = max(map(abs, stored.values()), default=0)
        for call, g in results.items():
            if not abs(g - stored[call]) <= _SAME_RESULT * size:
                raise cache.refusal(
                    f"belongs to another model: it holds g = {stored[call]:.9g} at "
                    f"{_where(call, signature)}, where this g gives {g:.9g}"
                )
        cache.admit(self._fingerprint, signature.names)

    def _run(
        self, calls: list[Call], signature: Signature
    ) -> Iterator[tuple[dict[Call, float], str | None]]:
        """Results as they come, with the text of the error where NaN stands for one."""
        failure: Exception | None = None
        stop = threading.Event()
        start = self._in_turn if self.executor is None else self._at_once
        for job, result in start(self._jobs(calls), signature, stop):
            for account in self._open_accounts():
                account.calls += len(job)
            try:
                value = result()
            except Exception as error:
                if self.errors_are_nan and not isinstance(error, futures.BrokenExecutor):
                    yield dict.fromkeys(job, math.nan), repr(error)
                    continue
                others = f" and {len(job) - 1} more points" if len(job) > 1 else ""
                error.add_note(f"Raised by g at {_where(job[0], signature)}{others}.")
                # Calls that are already running are paid for, so they are still collected.
                failure = failure or error
                stop.set()
            else:
                yield dict(zip(job, self._checked(value, len(job)), strict=True)), None
        if failure is not None:
            raise failure

    def _jobs(self, calls: list[Call]) -> list[list[Call]]:
        if not self.vectorized:
            return [[call] for call in calls]
        groups: dict[bytes, list[Call]] = {}
        for call in calls:
            groups.setdefault(call.params, []).append(call)
        shares = range(self.workers)
        return [
            job for group in groups.values() for k in shares if (job := group[k :: len(shares)])
        ]

    def _arguments(self, job: list[Call], signature: Signature) -> tuple[Any, ...]:
        x = _floats(b"".join(call.x for call in job))
        x = x.reshape(len(job), -1).T if self.vectorized else x
        return signature.arguments(x, _floats(job[0].params))

    def _in_turn(
        self, jobs: list[list[Call]], signature: Signature, stop: threading.Event
    ) -> Iterator[Outcome]:
        for job in jobs:
            if not stop.is_set():
                yield job, functools.partial(self.g, *self._arguments(job, signature))

    def _at_once(
        self, jobs: list[list[Call]], signature: Signature, stop: threading.Event
    ) -> Iterator[Outcome]:
        assert self.executor is not None
        pending = {}
        try:
            for job in jobs:
                pending[self.executor.submit(self.g, *self._arguments(job, signature))] = job
            for future in futures.as_completed(pending):
                yield pending.pop(future), future.result
                if stop.is_set():
                    break
            running = [future for future in pending if not future.cancel()]
            yield from ((pending[done], done.result) for done in futures.as_completed(running))
        finally:
            for future in pending:
                future.cancel()

    def _checked(self, result: Any, count: int) -> list[float]:
        value, shape = np.asarray(result), (count,) if self.vectorized else ()
        if value.shape != shape or value.dtype.kind not in "fiu":
            raise ValueError(
                f"g must return one real scalar for each point, of shape {shape} here; got "
                f"{value.dtype} of shape {value.shape}."
            )
        return value.astype(float).ravel().tolist()


_RUNNERS: weakref.WeakValueDictionary[Any, Runner] = weakref.WeakValueDictionary()


def _floats(data: bytes) -> np.ndarray:
    return np.frombuffer(data, "<f8").astype(float)


def _where(call: Call, signature: Signature) -> str:
    x = signature.arguments(_floats(call.x), _floats(call.params))[0]
    plain = {name: float(value) for name, value in x.items()} if isinstance(x, dict) else x.tolist()
    floats = _floats(call.params).tolist()
    return f"x = {plain}" + (f", with the floats {floats} in params" if floats else "")
