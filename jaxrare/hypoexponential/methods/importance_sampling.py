"""Importance sampling with faster stages."""

import functools
import math
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrare.core import Estimate, Evidence, Run, assure, check_count, run_sampler
from jaxrare.core.tracing.compilation import lean_jit
from jaxrare.hypoexponential.exact.distribution import logcdf
from jaxrare.hypoexponential.kernels.faster_stages import FasterStages
from jaxrare.hypoexponential.kernels.radial import RadialSampler
from jaxrare.hypoexponential.model.question import SumMethod
from jaxrare.hypoexponential.model.stages import Stages, scale


class ImportanceSampling(SumMethod):
    """Draw each stage at a faster rate, and weigh the sum by the likelihood ratio.

    Parameters
    ----------
    tilt : {"saddle", "paper"}
        ``"saddle"`` adds to every rate the θ that brings the mean to t, and suits any rates.
        ``"paper"`` gives every stage the rate n/t, as Gertsbakh, Neuman and Vaisman do. It suits
        rates below about n/t.
    integrate_radius : bool
        With the saddle tilt, draw only the stages' proportions and integrate over their sum in
        closed form. That never raises the variance, and removes it when the rates are equal.

    References
    ----------
    I. Gertsbakh, E. Neuman and R. Vaisman, "Monte Carlo for estimating exponential convolution",
    arXiv:1306.5417.

    Examples
    --------
    >>> import jax
    >>> from jaxrare import hypoexponential
    >>> method = hypoexponential.ImportanceSampling(tilt="paper")
    >>> estimate = hypoexponential.estimate_cdf(1.0, [0.03] * 10, method, key=jax.random.key(0))
    >>> print(f"{estimate.value:.0e}")
    2e-22
    """

    tilt: Literal["saddle", "paper"] = eqx.field(static=True, default="saddle", kw_only=True)
    integrate_radius: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.tilt not in ("saddle", "paper"):
            raise ValueError(f"tilt must be 'saddle' or 'paper', got {self.tilt!r}.")

    def error_bound(self, t: ArrayLike, rates: ArrayLike, samples: int) -> Array:
        """A proved bound on the relative standard error of ``samples`` replications.

        For ``tilt="paper"`` it is Gertsbakh, Neuman and Vaisman's
        √(√n exp(2t(λmax - λmin) + 1) / samples), with λmin capped at n/2t, beyond which their
        proof fails. For the saddle tilt it is
        √((largest weight / probability - 1) / samples).

        Parameters
        ----------
        t, rates
            As for ``estimate_cdf``.
        samples
            The number of replications.

        Returns
        -------
        Array
            The bound, as a fraction.

        Examples
        --------
        >>> from jaxrare import hypoexponential
        >>> method = hypoexponential.ImportanceSampling(tilt="paper")
        >>> print(f"{method.error_bound(1.0, [0.03] * 10, 1000):.3f}")
        0.093
        """
        samples, scaled = check_count("samples", samples), scale((t, rates))
        stages = scaled.stages
        if self.tilt == "paper":
            slowest, fastest = stages.extremes
            spread = fastest - jnp.minimum(slowest, stages.count / 2)
            deviation = stages.count**0.25 * jnp.exp(spread + 0.5)
        else:
            tilt = stages.tilt()
            log_excess = tilt + stages.log_shrinkage(tilt) - logcdf(t, rates)
            deviation = jnp.sqrt(jnp.expm1(log_excess))
        at_limit = jnp.where(jnp.isnan(scaled.log_limit), jnp.nan, 0)
        return jnp.where(scaled.inside, deviation / samples**0.5, at_limit)

    def _answer(self, stages: Stages, plan: None, key: Array | None, run: Run) -> Estimate:
        tilt, rates = _proposal(stages, self.tilt)
        radial = self.tilt == "saddle" and self.integrate_radius
        sampler = RadialSampler(stages, tilt) if radial else FasterStages(stages, rates)
        estimate = run_sampler(sampler, key, run, method="ImportanceSampling")
        if self.tilt == "saddle":
            # Chernoff's bound caps every weight, so no part of the event lies outside the plan.
            estimate = assure(estimate, Evidence(log_outside=-math.inf))
        return estimate.with_details(scaled_rates=rates)


@functools.partial(lean_jit, static_argnums=1)
def _proposal(stages: Stages, kind: str) -> tuple[Array, Array]:
    stages = lax.stop_gradient(stages)
    tilt = stages.tilt()
    return tilt, stages.rates + tilt if kind == "saddle" else jnp.full_like(
        stages.rates, stages.count
    )
