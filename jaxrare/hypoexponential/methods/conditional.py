"""The conditional method of Gertsbakh and Shpungin."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrare.core import Draws, Estimate, Run, Sampler, fitting_batch, run_sampler
from jaxrare.core.sampling import random
from jaxrare.hypoexponential.model.question import SumMethod
from jaxrare.hypoexponential.model.stages import Stages

# Past this rate × time, truncation changes no draw, and the exponential still fits float32.
_UNTRUNCATED = 80.0


class Conditional(SumMethod):
    """Draw each stage within the time that is left, and multiply the chances that it fits.

    Stages go from the fastest to the slowest. Every draw hits, but the relative variance grows
    exponentially with the number of slow stages: it is 2e4 at ten.

    References
    ----------
    The method is our own. The problem is that of:

    I. Gertsbakh, E. Neuman and R. Vaisman, "Monte Carlo for estimating exponential convolution",
    arXiv:1306.5417.

    Examples
    --------
    >>> import jax
    >>> from jaxrare import hypoexponential
    >>> method = hypoexponential.Conditional()
    >>> estimate = hypoexponential.estimate_cdf(1.0, [0.01] * 3, method, key=jax.random.key(0))
    >>> print(f"{estimate.value:.0e}")
    2e-07
    """

    def _answer(self, stages: Stages, plan: None, key: Array | None, run: Run) -> Estimate:
        return run_sampler(_TruncatedStages(stages), key, run, method="Conditional")


class _TruncatedStages(Sampler):
    """The weight is smooth in the rates, so the gradient is taken along the path."""

    stages: Stages

    def draw(self, key: Array, size: int) -> Draws:
        stages, limits = self.stages, jnp.finfo(self.stages.rates.dtype)

        def fit_stage(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
            left, log_weight = state
            x = stages.rates[i] * left
            linear, loose = x < limits.eps, x > _UNTRUNCATED
            clipped = jnp.clip(x, limits.eps, _UNTRUNCATED)
            odds = jnp.expm1(clipped)
            log_chance = jnp.log(jnp.where(linear, left, 1 / (1 + 1 / odds)))
            log_chance += jnp.where(linear, stages.log_rates[i], 0)
            # The time left is drawn itself: subtracting the stage from it would cancel.
            spare = jnp.log1p(random.uniform(random.fold(key, i), (size,), x.dtype) * odds)
            share = jnp.where(loose, spare + (x - clipped), spare) / jnp.maximum(x, limits.eps)
            left_after = jnp.maximum(left * share, limits.tiny)
            return (
                jnp.where(stages.active[i], left_after, left),
                log_weight + jnp.where(stages.active[i], log_chance, 0),
            ), None

        order = jnp.argsort(-lax.stop_gradient(stages.log_rates))
        start = jnp.ones(size, limits.dtype), jnp.zeros(size, limits.dtype)
        return Draws(lax.scan(fit_stage, start, order)[0][1])

    @property
    def batch_size(self) -> int:
        return fitting_batch(len(self.stages.rates), least=256)
