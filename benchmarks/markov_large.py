"""``Exact`` on ten million states: ``python -m benchmarks.markov_large``.

Seven groups of nine units fail and are repaired independently, so the truth is a binomial tail.
"""

import resource
import tempfile
from pathlib import Path

import jax
from scipy import stats

from benchmarks.harness import print_table, timed, verdict
from jaxrare import markov

GROUPS, UNITS, LIMIT = 7, 9, 4
RATES = [0.01 * (group + 1) for group in range(GROUPS)]


def prism_text() -> str:
    lines = ["ctmc"]
    for i, rate in enumerate(RATES):
        lines += [
            f"module group{i} x{i} : [0..{UNITS}] init 0;",
            f"[] x{i}<{UNITS} -> ({UNITS}-x{i})*{rate} : (x{i}'=x{i}+1);",
            f"[] x{i}>0 -> x{i} : (x{i}'=x{i}-1);",
            "endmodule",
        ]
    return "\n".join(lines)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "groups.sm")).write_text(prism_text())
        model = markov.read_prism(path)
    timing = timed(lambda: model.check(f"S=? [ x0>={LIMIT} & x1>={LIMIT} ]", markov.Exact()), 0)
    truth = stats.binom.sf(LIMIT - 1, UNITS, [rate / (1 + rate) for rate in RATES[:2]]).prod()
    estimate, peak = timing.result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    errors = float(estimate.rel_error), abs(float(estimate.value) / truth - 1)
    row = [f"{estimate.details['states']:,}", *errors, timing.first, verdict(peak, 4)]
    header = ["states", "proved error", "true error", "seconds", "peak memory, GiB"]
    print_table("A long-run probability, with 126 million transitions", header, [row])


if __name__ == "__main__":
    main()
