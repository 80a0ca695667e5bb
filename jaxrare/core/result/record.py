"""What an estimate holds, and the verdict that follows from it."""

import dataclasses
import math
import os
import sys
import warnings
from pathlib import Path
from statistics import NormalDist
from typing import Any, Literal, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrare.core.checks import check_fraction
from jaxrare.core.result.printing import format_entry, format_log
from jaxrare.core.tracing.isolation import standard_promotion
from jaxrare.core.tracing.tracers import detach, is_traced, join_arrays, split_arrays

GROUPS = 32
"""Batches are dealt into this many groups, whose spread gives the error of a gradient."""

ASSURANCES = ("none", "pilot", "bounded", "exact")
"""What can stand behind an answer besides its own error bar, from the weakest up."""

_NOT_A_NUMBER = "The result is NaN: check the model's numbers and functions."
_PRINTED_ENTRIES = 4
_STATIC = {"static": True}


class UnreliableWarning(UserWarning):
    """An eager call returned an estimate that failed a check.

    Examples
    --------
    >>> import warnings
    >>> from jaxrare import Estimate
    >>> with warnings.catch_warnings(action="error", category=UnreliableWarning):
    ...     Estimate.exact(0.0, "Exact").doubt(True, "Old data.").warn()
    Traceback (most recent call last):
    jaxrare.core.result.record.UnreliableWarning: Exact: Old data.
    """


# Plain dataclasses: an Equinox module costs more to copy than a short run takes.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Details:
    """Any nested data, with its arrays as leaves and the rest static, so it can leave ``jit``."""

    arrays: list[Any]
    rest: tuple[Any, ...] = dataclasses.field(metadata=_STATIC)
    layout: Any = dataclasses.field(metadata=_STATIC)

    @classmethod
    def pack(cls, data: dict[str, Any]) -> "_Details":
        leaves, layout = jax.tree.flatten(data)
        return cls(*split_arrays(leaves), layout)

    def __reduce__(self) -> tuple[Any, ...]:
        # A layout that holds an Equinox module's does not survive copying.
        return self.pack, (self.unpack(),)

    def unpack(self) -> dict[str, Any]:
        return join_arrays(self.layout, self.arrays, self.rest)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The fields of an ``Estimate``, with all that needs no file and no other estimate."""

    log_value: Array
    rel_error: Array
    method: str = dataclasses.field(metadata=_STATIC)
    _kind: Literal["exact", "approximate", "sampled"] = dataclasses.field(metadata=_STATIC)
    _is_probability: bool = dataclasses.field(metadata=_STATIC, default=True)
    # Set where exp(log_value) would lose a derivative, as at a value of exactly 0.
    _value: Array | None = None
    # High and low words, since counts pass 2³² in float32 programs too.
    _count: Any = dataclasses.field(default_factory=lambda: np.zeros(2, np.uint32))
    _doubts: dict[str, Any] = dataclasses.field(default_factory=dict)
    _notes: dict[str, Any] = dataclasses.field(default_factory=dict)
    _details: _Details = dataclasses.field(default_factory=lambda: _Details.pack({}))
    _log_weight_bound: Any = dataclasses.field(default_factory=lambda: np.float32(np.inf))
    # Jackknife terms: their derivatives, squared and summed, are the gradient's relative variance.
    _deviations: Any = dataclasses.field(default_factory=lambda: np.zeros(GROUPS, np.float32))
    # One row for each run's key, so that a merge can refuse the same run twice.
    _seeds: Any = dataclasses.field(default_factory=lambda: np.zeros((0, 2), np.uint32))
    # A place in ASSURANCES, and the logarithms of the proved lower and upper bounds.
    _assurance: Any = dataclasses.field(default_factory=lambda: np.zeros((), np.int8))
    _log_bounds: Any = dataclasses.field(
        default_factory=lambda: np.array([-np.inf, np.inf], np.float32)
    )

    @classmethod
    def exact(
        cls,
        log_value: ArrayLike,
        method: str,
        *,
        value: Array | None = None,
        is_probability: bool = True,
    ) -> Self:
        """A result with no error.

        Parameters
        ----------
        log_value
            The natural logarithm of the answer.
        method
            The name of what gave it.
        value
            The answer itself, needed only if it may be 0 with a gradient that is not.
        is_probability
            Whether the answer is at most 1.

        Returns
        -------
        Estimate
            Its ``rel_error`` is 0.

        Examples
        --------
        >>> from jaxrare import Estimate
        >>> print(Estimate.exact(0.0, "ByHand"))
        1 (ByHand, exact)
        """
        log = jnp.asarray(log_value, float)
        zero = jnp.asarray(np.zeros(log.shape, log.dtype))
        proved = np.array(ASSURANCES.index("exact"), np.int8)
        return cls(log, zero, method, "exact", is_probability, value, _assurance=proved)

    @classmethod
    def approximate(cls, log_value: ArrayLike, method: str, *, is_probability: bool = True) -> Self:
        """A result whose error is unknown.

        Parameters
        ----------
        log_value
            The natural logarithm of the answer.
        method
            The name of what gave it.
        is_probability
            Whether the answer is at most 1.

        Returns
        -------
        Estimate
            Its ``rel_error`` is NaN.

        Examples
        --------
        >>> from jaxrare import Estimate
        >>> float(Estimate.approximate(-2.0, "Guess").rel_error)
        nan
        """
        log = jnp.asarray(log_value, float)
        return cls(log, jnp.full_like(log, jnp.nan), method, "approximate", is_probability)

    @property
    def value(self) -> Array:
        """The number itself; 0 where it is below the smallest float."""
        return jnp.exp(self.log_value) if self._value is None else self._value

    @property
    @standard_promotion()
    def std_error(self) -> Array:
        """The standard error of ``value``."""
        return jnp.where(jnp.isinf(self.rel_error), jnp.inf, self.value * self.rel_error)

    @property
    @standard_promotion()
    def samples(self) -> Any:
        """The number of independent replications; a float when traced in float32."""
        if is_traced(self._count):
            dtype = jnp.int64 if jax.config.read("jax_enable_x64") else jnp.float32
            words = self._count.astype(dtype)
            return (words[..., 0] * 2**16) * 2**16 + words[..., 1]
        words = np.asarray(self._count).astype(np.int64)
        total = (words[..., 0] << 32) + words[..., 1]
        return int(total) if total.ndim == 0 else total

    @property
    def reliable(self) -> Array:
        """Whether every check passed, as a boolean array. ``diagnosis`` says why not."""
        if not is_traced((self.log_value, self._doubts)):
            return jnp.asarray(~self._is_doubtful())
        doubtful = jnp.isnan(self.log_value)
        for condition in self._doubts.values():
            doubtful |= condition
        return ~doubtful

    @property
    def diagnosis(self) -> str:
        """What was found and its cure, in words; empty when there is nothing to say."""
        log_value = detach(self.log_value)
        if is_traced((log_value, self._doubts, self._notes)):
            return "The diagnosis is ready outside jit and vmap; inside, use `reliable`."
        found = [text for text, condition in self._doubts.items() if np.any(condition)]
        if not found and np.isnan(log_value).any():
            found = [_NOT_A_NUMBER]
        found += [text for text, condition in self._notes.items() if np.any(condition)]
        return " ".join(found)

    @property
    def details(self) -> dict[str, Any]:
        """What the method found on the way: levels, design points, dominant paths and so on."""
        return self._details.unpack()

    @property
    def assurance(self) -> str:
        """How the probability outside the method's plan was accounted for.

        ``"exact"``: there is none. ``"bounded"``: a proof puts it below the error bar.
        ``"pilot"``: draws that do not use the plan measured it. ``"none"``: it was not checked.
        A batch of estimates gives its weakest.
        """
        if is_traced(self._assurance):
            raise TypeError("assurance is ready outside jit and vmap: return the estimate first.")
        return ASSURANCES[int(np.min(self._assurance))]

    @property
    @standard_promotion()
    def log_bounds(self) -> tuple[Array, Array]:
        """The logarithms of :attr:`bounds`, for values below the smallest float."""
        log_value = detach(self.log_value)
        low, high = (self._log_bounds[..., side] + jnp.zeros_like(log_value) for side in (0, 1))
        if self._is_probability:
            high = jnp.minimum(high, 0)
        exact = self._assurance == ASSURANCES.index("exact")
        return jnp.where(exact, log_value, low), jnp.where(exact, log_value, high)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Proved limits ``(low, high)`` on the answer; 0, and 1 or inf, where there is no proof."""
        low, high = self.log_bounds
        return jnp.exp(low), jnp.exp(high)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval ``(low, high)``, normal on the logarithmic scale.

        With no hits it runs from 0 to a bound that holds at ``level``, where the method has one.

        Parameters
        ----------
        level
            The chance that the interval holds the answer.

        Returns
        -------
        tuple of Array
            The lower and the upper end.

        Examples
        --------
        >>> from jaxrare import Estimate
        >>> [float(end) for end in Estimate.exact(0.0, "Exact").interval()]
        [1.0, 1.0]
        """
        low, high = self.log_interval(level)
        return jnp.exp(low), jnp.exp(high)

    @standard_promotion()
    def log_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The logarithms of :meth:`interval`, for values below the smallest float.

        Parameters
        ----------
        level
            The chance that the interval holds the answer.

        Returns
        -------
        tuple of Array
            The logarithms of the lower and the upper end.

        Examples
        --------
        >>> from jaxrare import Estimate
        >>> [float(end) for end in Estimate.exact(-900.0, "Exact").log_interval()]
        [-900.0, -900.0]
        """
        check_fraction("level", level)
        no_hits = jnp.isneginf(self.log_value) & jnp.isinf(self.rel_error)
        width = -NormalDist().inv_cdf((1 - float(level)) / 2) * jnp.where(
            no_hits, 0, self.rel_error
        )
        count = jnp.maximum(self._count[..., 0] * 2.0**32 + self._count[..., 1], 1)
        unseen = jnp.log(-jnp.expm1(math.log1p(-level) / count)) + self._log_weight_bound
        high = jnp.where(no_hits, unseen, self.log_value + width).astype(width.dtype)
        if self._is_probability:
            high = jnp.minimum(high, jnp.maximum(self.log_value, 0))
        return self.log_value - width, high

    def doubt(self, condition: ArrayLike, reason: str) -> Self:
        """A copy that is unreliable, for ``reason``, where ``condition`` holds.

        Parameters
        ----------
        condition
            A Boolean, which may be traced.
        reason
            The cause and its cure, for ``diagnosis``.

        Returns
        -------
        Estimate
            The copy.

        Examples
        --------
        >>> from jaxrare import Estimate
        >>> bool(Estimate.exact(0.0, "Exact").doubt(True, "Old data.").reliable)
        False
        """
        return dataclasses.replace(self, _doubts=_with(self._doubts, reason, condition))

    def note(self, condition: ArrayLike, text: str) -> Self:
        """A copy whose diagnosis has ``text`` where ``condition`` holds; it stays reliable.

        Parameters
        ----------
        condition
            A Boolean, which may be traced.
        text
            A remark for the reader.

        Returns
        -------
        Estimate
            The copy.

        Examples
        --------
        >>> from jaxrare import Estimate
        >>> Estimate.exact(0.0, "Exact").note(True, "Winter loads.").diagnosis
        'Winter loads.'
        """
        return dataclasses.replace(self, _notes=_with(self._notes, text, condition))

    @standard_promotion()
    def invalid(self, condition: ArrayLike, reason: str) -> Self:
        """A copy that is NaN, gradient included, where ``condition`` holds.

        Parameters
        ----------
        condition
            A Boolean, which may be traced.
        reason
            The cause and its cure, for ``diagnosis``.

        Returns
        -------
        Estimate
            The copy.

        Examples
        --------
        >>> from jaxrare import Estimate
        >>> float(Estimate.exact(0.0, "Exact").invalid(True, "A rate is negative.").value)
        nan
        """
        if not is_traced(condition) and not np.any(np.asarray(condition)):
            return self.doubt(condition, reason)
        spoil = jnp.where(condition, jnp.nan, 1).astype(self.log_value.dtype)
        return dataclasses.replace(
            self.doubt(condition, reason),
            log_value=self.log_value * spoil,
            rel_error=self.rel_error * spoil,
            _value=None if self._value is None else self._value * spoil,
        )

    def with_details(self, **details: Any) -> Self:
        """A copy with more entries in ``details``.

        Parameters
        ----------
        **details
            Arrays, or hashable plain data, by name.

        Returns
        -------
        Estimate
            The copy.

        Examples
        --------
        >>> from jaxrare import Estimate
        >>> Estimate.exact(0.0, "Exact").with_details(site="north").details
        {'site': 'north'}
        """
        return self._with_only({**self.details, **details})

    def _with_only(self, details: dict[str, Any]) -> Self:
        return dataclasses.replace(self, _details=_Details.pack(details))

    def warn(self) -> Self:
        """Issue an :class:`UnreliableWarning` if concrete and unreliable.

        Returns
        -------
        Estimate
            The estimate itself.

        Examples
        --------
        >>> from jaxrare import Estimate
        >>> print(Estimate.exact(0.0, "Exact").warn())
        1 (Exact, exact)
        """
        plain = detach(self) if is_traced(self) else self
        if not is_traced((plain.log_value, plain._doubts)) and plain._is_doubtful().any():
            message = f"{self.method}: {plain.diagnosis}"
            warnings.warn(message, UnreliableWarning, stacklevel=_depth_of_caller())
        return self

    def _is_doubtful(self) -> np.ndarray:
        doubtful = np.isnan(np.asarray(self.log_value))
        for condition in self._doubts.values():
            doubtful = doubtful | np.asarray(condition)
        return doubtful

    def __repr__(self) -> str:
        plain = detach(self)
        if is_traced(plain) or not isinstance(plain.log_value, jax.Array | np.ndarray | np.generic):
            return f"Estimate({self.method}, traced)"
        logs = np.asarray(plain.log_value, float)
        errors = np.broadcast_to(np.asarray(plain.rel_error, float), logs.shape)
        shown = zip(logs.flat[:_PRINTED_ENTRIES], errors.flat[:_PRINTED_ENTRIES], strict=True)
        text = ", ".join(format_entry(log, error) for log, error in shown)
        if logs.ndim:
            text = f"[{text}{', ...' if logs.size > _PRINTED_ENTRIES else ''}] shape {logs.shape}"
        elif np.isneginf(logs) and np.isinf(errors):
            with jax.ensure_compile_time_eval():
                bound = float(plain.log_interval()[1])
            text += f", below {format_log(bound, 3)} at 95%" if bound < 0 else ""
        how = {"exact": "exact", "approximate": "approximation, error unknown"}.get(self._kind)
        how = how or f"{int(np.sum(plain.samples)):,} samples{' in all' if logs.ndim else ''}"
        doubtful = plain._is_doubtful()
        verdict = f" UNRELIABLE: {plain.diagnosis}" if doubtful.any() else ""
        if verdict and logs.ndim:
            verdict = f" {doubtful.sum()} of {doubtful.size}{verdict}"
        return f"{text} ({self.method}, {how}){verdict}"


AnyRecord = TypeVar("AnyRecord", bound=Record)


def _with(conditions: dict[str, Any], text: str, condition: Any) -> dict[str, Any]:
    condition = condition if is_traced(condition) else np.asarray(condition, bool)
    return {**conditions, text: condition | conditions[text] if text in conditions else condition}


def _depth_of_caller() -> int:
    """The stack level of the first frame outside this package."""
    package = str(Path(__file__).parents[2]) + os.sep
    depth, frame = 1, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        depth, frame = depth + 1, frame.f_back
    return depth
