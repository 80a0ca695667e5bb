"""An unreliability curve of 40 times beside one time, each from a cold start."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks import markov_lumped as lumped
from benchmarks.harness import print_table, timed_cold
from jaxrare import markov

TIMES = 40
# The model, the last time, and whether the default may lump it.
CASES = {
    "ageing with inspections, lumped": (lumped.ageing, 200.0, True),
    "ageing with inspections, sampled": (lumped.ageing, 200.0, False),
    "storms over three lifetimes, sampled": (lumped.storms, 1e10, False),
}


def curve(name: str, count: int) -> Callable[[], Any]:
    build, last, exact = CASES[name]
    chain, times = build()[0], last * np.arange(1, count + 1) / count
    return lambda: markov.unreliability(chain, times, key=jax.random.key(0), exact=exact)


def main() -> None:
    rows = []
    for name in CASES:
        one, many = (timed_cold(curve, name, count, repeats=0).first for count in (1, TIMES))
        rows.append([name, one, many, many / one])
    print_table("A curve", ["model", "one time, s", f"{TIMES} times, s", "ratio"], rows)


if __name__ == "__main__":
    main()
