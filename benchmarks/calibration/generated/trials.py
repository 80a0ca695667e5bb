"""One generated model, and the verdict on the default's answer to it."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxrare
from benchmarks.calibration.scoring import SIGMAS, TOLERANCE

LARGEST_ENTRIES = 5
GRADIENT_TOLERANCE = 1e-3
# The true elasticities are differences of logarithms, which rounding leaves this unsure.
TRUTHS_ROUNDING = 1e-10


class Trial(NamedTuple):
    """``ask(params, key)`` plans afresh, pilot included, and gives an estimate.

    ``log_gradient`` is the true derivative of the logarithm, shaped like ``params``, or None to
    judge the value alone. ``description`` says enough to see what kind of trap the model is.
    """

    description: str
    ask: Callable[[Any, Any], jaxrare.Estimate]
    params: Any
    log_truth: float
    log_gradient: Any = None


class Targets(NamedTuple):
    """A run is unfinished past ``seconds``. ``declined`` caps the share flagged or unfinished."""

    seconds: float
    declined: float
    coverage: float = 0.92


class Outcome(NamedTuple):
    """``verdict`` is right, flagged, wrong or unfinished; ``covered`` is for the 95% interval."""

    verdict: str
    covered: bool = False
    report: str = ""


def judge(trial: Trial, seed: int) -> Outcome:
    """Run the trial with a key of its own. A reliable miss of five standard errors is wrong."""
    key, result = jax.random.key(seed), None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxrare.UnreliableWarning)
        if trial.log_gradient is None:
            estimate = trial.ask(trial.params, key)
        else:
            result = jaxrare.sensitivity(trial.ask, trial.params, key=key)
            estimate = result.estimate
    miss, error = float(estimate.log_value) - trial.log_truth, float(estimate.rel_error)
    report = f"{estimate}, {estimate.assurance}; log ratio to the truth {miss:+.3g}"
    if not estimate.reliable:
        return Outcome("flagged", report=report)
    low, high = map(float, estimate.log_bounds)
    right = abs(miss) <= max(SIGMAS * error, TOLERANCE) and math.isfinite(error)
    right &= low - TOLERANCE <= trial.log_truth <= high + TOLERANCE
    if result is not None and (fault := _gradient_fault(trial, result)):
        right, report = False, f"{report}; {fault}"
    # The truth has rounding errors too, which an exact answer must not be blamed for.
    return Outcome("right" if right else "wrong", abs(miss) <= 1.96 * error + 1e-8, report)


def _gradient_fault(trial: Trial, result: jaxrare.Sensitivity) -> str:
    """The first miss among the entries whose true or reported elasticity is largest."""
    columns = trial.params, trial.log_gradient, result.log_gradient, result.log_std_error
    params, truth, found, error = (np.hstack([*map(np.ravel, jax.tree.leaves(x))]) for x in columns)
    scale = np.where(params == 0, 1, np.abs(params))
    floor = max(GRADIENT_TOLERANCE * np.abs(truth * scale).max(), TRUTHS_ROUNDING) / scale
    for slopes in (truth, found):
        for i in np.argsort(-np.abs(slopes * scale))[:LARGEST_ENTRIES]:
            # The errors come from 32 groups, so their tails are Student's.
            if not abs(found[i] - truth[i]) <= max(1.2 * SIGMAS * error[i], floor[i]):
                return f"gradient entry {i} is {found[i]:.4g} ± {error[i]:.2g} for {truth[i]:.4g}"
    return ""
