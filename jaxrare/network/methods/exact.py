"""The exact method."""

import equinox as eqx
from jax import Array

from jaxrare.core import Estimate, Run, check_count
from jaxrare.network.exact.evaluation import Band, evaluate, plan_bands
from jaxrare.network.model.question import NetworkMethod, Unreliability


class Exact(NetworkMethod):
    """The exact unreliability, by a recursion over the ways that a frontier can be connected.

    The plan depends on the structure alone, so this works under ``jit``, ``vmap`` and derivatives
    of any order without ``prepare``. Its size grows exponentially with the network's width.

    Parameters
    ----------
    max_states
        The budget. A state costs about 50 bytes and 1 µs. :class:`TooLarge` is raised as soon as
        the forecast passes it.

    References
    ----------
    G. Hardy, C. Lucet and N. Limnios, "K-terminal network reliability measures with binary decision
    diagrams", IEEE Transactions on Reliability 56(3), 2007.

    Examples
    --------
    >>> from jaxrare import network
    >>> pair = network.Network([("a", "b"), ("a", "b")], edge_failure=1e-9)
    >>> print(network.unreliability(pair, Exact()))
    1e-18 (Exact, exact)
    """

    max_states: int = eqx.field(static=True, default=60_000_000)

    def __check_init__(self) -> None:
        check_count("max_states", self.max_states)

    def _make_plan(self, question: Unreliability, key: Array | None) -> list[Band]:
        return plan_bands(question.wiring, int(self.max_states))

    def _answer(
        self, question: Unreliability, bands: list[Band], key: Array | None, run: Run
    ) -> Estimate:
        log_value, value = evaluate(bands, question.failure)
        return Estimate.exact(log_value, "Exact", value=value)
