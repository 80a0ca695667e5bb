"""Failure measures of highly reliable Markov systems."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxrare.markov.methods.auto import Auto
from jaxrare.markov.methods.crude import Crude
from jaxrare.markov.methods.exact import Exact
from jaxrare.markov.methods.failure_biasing import FailureBiasing
from jaxrare.markov.methods.splitting import Splitting
from jaxrare.markov.methods.zva import ZVA
from jaxrare.markov.model.chain import Chain
from jaxrare.markov.model.system import Component, repairable_system
from jaxrare.markov.questions import (
    cumulative_reward,
    hitting_probability,
    instant_reward,
    long_run_reward,
    mttf,
    reward_to_failure,
    unavailability,
    unreliability,
)

if TYPE_CHECKING:
    from jaxrare.markov.prism import read_prism

__all__ = [
    "ZVA",
    "Auto",
    "Chain",
    "Component",
    "Crude",
    "Exact",
    "FailureBiasing",
    "Splitting",
    "cumulative_reward",
    "hitting_probability",
    "instant_reward",
    "long_run_reward",
    "mttf",
    "read_prism",
    "repairable_system",
    "reward_to_failure",
    "unavailability",
    "unreliability",
]


def __getattr__(name: str) -> Any:
    # The PRISM reader and its parser load on first use, since most programs need neither.
    if name not in ("prism", "read_prism"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    prism = importlib.import_module(".prism", __name__)
    return prism if name == "prism" else prism.read_prism


def __dir__() -> list[str]:
    return __all__
