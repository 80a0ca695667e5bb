"""The Markov benchmarks: ``python -m benchmarks.markov``."""

import jax

from benchmarks import markov_curve, markov_paper, markov_speed, markov_storm


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    markov_speed.main()
    markov_curve.main()
    markov_storm.main()
    markov_paper.main()


if __name__ == "__main__":
    main()
