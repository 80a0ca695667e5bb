"""The question that the samplers answer."""

import dataclasses
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrare.core import Estimate, Run, RunOptions, ask, detach, is_traced, require_key
from jaxrare.core.numerics.logspace import rounding_error
from jaxrare.core.tracing.compilation import lean_jit
from jaxrare.hypoexponential.exact.distribution import logcdf
from jaxrare.hypoexponential.methods.importance_sampling import ImportanceSampling
from jaxrare.hypoexponential.model.question import SumMethod
from jaxrare.hypoexponential.model.stages import Scaled, scale

_INVALID = "t or a rate is NaN, or a rate is negative."
_ROUNDING = "Rounding keeps the error above rel_error: raise it, or use float64."


def estimate_cdf(
    t: ArrayLike,
    rates: ArrayLike,
    method: SumMethod | None = None,
    *,
    key: Array | None = None,
    exact: bool = False,
    **options: Unpack[RunOptions],
) -> Estimate:
    """Estimate P(X₁ + ... + Xₙ ≤ t) by sampling. :func:`cdf` is exact, and faster.

    The estimate has first derivatives in ``t`` and ``rates``.

    Parameters
    ----------
    t : float
        The time.
    rates : array, shape (stages,)
        As for :func:`cdf`. Use ``jax.vmap`` for a batch.
    method : ImportanceSampling, CrossEntropy, Splitting or Conditional, optional
        By default ``ImportanceSampling()``.
    key : JAX key
        Every sampler needs one.
    exact : bool
        With no ``method``, return the exact value as an estimate instead of sampling.
    **options
        The run options: ``samples``, ``rel_error``, ``max_samples``, ``batch_size``, ``mesh``,
        ``progress``, ``checkpoint`` and ``time_limit``.

    Returns
    -------
    Estimate
        The probability, with its error.

    References
    ----------
    I. Gertsbakh, E. Neuman and R. Vaisman, "Monte Carlo for estimating exponential convolution",
    arXiv:1306.5417.

    Examples
    --------
    >>> import jax
    >>> from jaxrare import hypoexponential
    >>> estimate = hypoexponential.estimate_cdf(1.0, [0.01, 0.02, 0.03], key=jax.random.key(0))
    >>> print(f"{estimate.value:.2e}")
    9.85e-07
    """
    run, scaled = Run.from_options(options), scale((t, rates))
    if method is None and exact:
        log_value = logcdf(t, rates)
        return Estimate.exact(log_value, "Exact").doubt(jnp.isnan(log_value), _INVALID).warn()
    method = ImportanceSampling() if method is None else method
    if not isinstance(method, SumMethod):
        raise TypeError(
            "method must be ImportanceSampling(), CrossEntropy(), Splitting() or Conditional() "
            f"from jaxrare.hypoexponential, got {method!r}."
        )
    key = require_key(key, type(method).__name__)
    inside = detach(scaled.inside)
    if not is_traced(inside) and not inside:
        return Estimate.exact(scaled.log_limit, "Exact").warn()
    estimate = ask(method, scaled.stages, key, run)
    return _finish(estimate, scaled, jnp.inf if run.rel_error is None else run.rel_error).warn()


@lean_jit
def _finish(estimate: Estimate, scaled: Scaled, target: Any) -> Estimate:
    """Allow for the rounding in a weight, which no averaging removes, and put in the limits."""
    rounding = 2 * rounding_error(lax.stop_gradient(estimate.log_value), steps=scaled.stages.count)
    estimate = estimate.doubt(rounding > target, _ROUNDING)
    return dataclasses.replace(
        estimate,
        log_value=jnp.where(scaled.inside, estimate.log_value, scaled.log_limit),
        rel_error=jnp.where(scaled.inside, jnp.maximum(estimate.rel_error, rounding), 0),
        _doubts={reason: found & scaled.inside for reason, found in estimate._doubts.items()},
    ).invalid(jnp.isnan(scaled.log_limit), _INVALID)
