"""A quick slice of the calibration benchmark."""

import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks.calibration import cases
from benchmarks.calibration.scoring import calibrate

KEYS = 40
# A gradient's ideal coverage is 94%, which falls this low, to 78%, once in 10,000 runs.
LEAST_COVERAGE = stats.binom.ppf(1e-4, KEYS, 0.94) / KEYS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "x64"),
    [(cases.networks, True), (cases.sums, False), (cases.chains, True), (cases.structures, True)],
    ids=["network", "sum", "Markov", "structural"],
)
def test_the_default_samplers_error_bars_hold(family, x64):
    case = next(family())
    with jax.enable_x64(x64):
        scores = calibrate(case, KEYS)
    for score in scores:
        assert score.coverage >= LEAST_COVERAGE
        assert score.flagged == 0
        assert score.confidently_wrong <= 1 / KEYS
        assert np.isfinite(score.bias)


def test_weights_with_no_variance_are_seldom_passed_off():
    *_, heavy = cases.own_samplers()
    assert calibrate(heavy, 40)[0].flagged > 0.75
