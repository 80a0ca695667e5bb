"""Checks on arguments."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.core.tracing.tracers import is_traced


class TooLarge(ValueError):
    """A model is beyond the stated budget of the method that was asked for.

    Examples
    --------
    >>> from jaxrare import markov
    >>> chain = markov.Chain.from_matrix([[0, 1, 0], [0.9, 0, 0.1], [0, 0, 1]], 0, failed=2)
    >>> try:
    ...     markov.mttf(chain, markov.Exact(max_states=1))
    ... except TooLarge:
    ...     print("Use a sampler.")
    Use a sampler.
    """


def require_key(key: Any, method: str) -> Array:
    """``key`` as one typed JAX key."""
    if key is None:
        raise ValueError(f"{method} is random and key is None: pass key=jax.random.key(seed).")
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return key
    elif dtype == np.uint32 and np.ndim(key) == 1:
        return jax.random.wrap_key_data(key)
    raise TypeError(
        f"key must be one JAX key, got {key!r}: pass key=jax.random.key(seed), and use jax.vmap "
        "for several keys."
    )


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """``value`` as an int of at least ``minimum``. Whole floats such as 1e6 are accepted."""
    if is_traced(value):
        raise TypeError(f"{name} is traced: pass a Python int, as a static argument under jit.")
    number = value.item() if getattr(value, "shape", None) == () else value
    is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not (is_number and np.isfinite(float(number)) and number == int(number) >= minimum):
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(number)


def check_fraction(name: str, value: Any) -> None:
    """Require 0 < ``value`` < 1."""
    number = value.item() if getattr(value, "shape", None) == () else value
    if not (isinstance(number, numbers.Real) and 0 < float(number) < 1):
        raise ValueError(f"{name} must be a number strictly between 0 and 1, got {value!r}.")
