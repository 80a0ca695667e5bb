"""Which links, nodes, shocks and cuts carry the risk."""

import dataclasses
import math
from collections.abc import Hashable
from typing import Literal, NamedTuple

import numpy as np

from jaxrare.core import Estimate, detach
from jaxrare.core.result.record import format_log
from jaxrare.core.result.sensitivities import Sensitivity
from jaxrare.network.measures.text import aligned, printable
from jaxrare.network.model.network import Network
from jaxrare.network.planning.cut_search import find_cuts

_MIN_SEARCH = 256


class Component(NamedTuple):
    """A link, node or shock, and how much it matters.

    Attributes
    ----------
    birnbaum
        The derivative of the unreliability in this component's probability: the chance that the
        network's fate rests on it.
    criticality
        The share of the risk that would go if this component never failed.
    std_error
        The standard error of ``birnbaum``.
    """

    kind: Literal["link", "node", "shock"]
    name: Hashable
    probability: float
    birnbaum: float
    criticality: float
    std_error: float

    @property
    def label(self) -> str:
        """The kind and name, printable on one line."""
        parts = self.name if self.kind == "link" and isinstance(self.name, tuple) else (self.name,)
        text = " - ".join(map(str, parts[:2])) + "".join(f" #{part}" for part in parts[2:])
        return f"{self.kind} {printable(text)}"


class Cut(NamedTuple):
    """A minimal set of components whose failure fails the network.

    ``share`` is the chance that all of them are down, given that the network has failed. Cuts can
    be down together, so the shares may add up to more than 1.
    """

    components: tuple[Component, ...]
    log_probability: float
    share: float


@dataclasses.dataclass(frozen=True)
class Importance:
    """The result of :func:`importance`. It prints as two tables.

    Attributes
    ----------
    estimate
        The unreliability.
    links, nodes, shocks
        Each :class:`Component` by its name, in the model's order.
    cuts
        The likeliest cuts found, likeliest first.

    Examples
    --------
    >>> from jaxrare.network import importance
    >>> report = importance(Network([("a", "b"), ("b", "c")], edge_failure=[1e-6, 1e-4]))
    >>> print(f"{report.links['b', 'c'].criticality:.0%}")
    99%
    """

    estimate: Estimate
    links: dict[Hashable, Component]
    nodes: dict[Hashable, Component]
    shocks: dict[Hashable, Component]
    cuts: list[Cut]

    def ranked(self) -> list[Component]:
        """Every component.

        Returns
        -------
        list of Component
            The most critical first.

        Examples
        --------
        >>> from jaxrare.network import importance
        >>> report = importance(Network([("a", "b"), ("b", "c")], edge_failure=[1e-6, 1e-4]))
        >>> [part.probability for part in report.ranked()]
        [0.0001, 1e-06]
        """
        parts = [*self.links.values(), *self.nodes.values(), *self.shocks.values()]
        return sorted(parts, key=lambda part: (-part.criticality, -part.birnbaum))

    def table(self, rows: int = 10) -> str:
        """The most critical components and the likeliest cuts.

        Parameters
        ----------
        rows
            How many of each to list.

        Returns
        -------
        str
            Two tables for a terminal.

        Examples
        --------
        >>> from jaxrare.network import importance
        >>> report = importance(Network([("a", "b"), ("b", "c")], edge_failure=[1e-6, 1e-4]))
        >>> "99.01%" in report.table(rows=1)
        True
        """
        parts = [
            [f"{p.criticality:.2%}", f"{p.birnbaum:.4g}", f"{p.probability:.4g}", p.label]
            for p in self.ranked()[:rows]
        ]
        cuts = [
            [f"{share:.2%}", format_log(log, 4), ", ".join(part.label for part in members)]
            for members, log, share in self.cuts[:rows]
        ]
        text = aligned([["criticality", "Birnbaum", "probability", "component"], *parts])
        return text + "\n\n" + aligned([["share", "probability", "cut"], *cuts]) if cuts else text

    def __repr__(self) -> str:
        return f"{self.estimate}\n\n{self.table()}"


def report(net: Network, result: Sensitivity, cuts: int) -> Importance:
    """The components and the ``cuts`` likeliest cuts, from the gradient of the unreliability."""
    labels = [("link", name) for name in net.edge_names]
    labels += [("node", name) for name in net.fallible_nodes]
    labels += [("shock", name) for name in net.shock_edges]
    columns = (net, result.gradient, result.elasticity, result.std_error)
    numbers = np.array(
        [
            np.concatenate([c.edge_failure, c.node_failure, c.shock_probability])
            for c in detach(columns)
        ]
    )
    parts = [Component(*label, *row) for label, row in zip(labels, numbers.T.tolist(), strict=True)]  # type: ignore[arg-type,call-arg]

    listed = []
    if cuts and net._wiring.is_connected:
        found = find_cuts(net._wiring, numbers[0].astype(float), max(cuts, _MIN_SEARCH))
        possible = (cut for cut in found.members if cut and numbers[0, list(cut)].all())
        for members, _ in zip(possible, range(cuts), strict=False):
            log = sum(math.log(parts[index].probability) for index in members)
            share = math.exp(min(log - float(result.estimate.log_value), 0))
            listed.append(Cut(tuple(parts[index] for index in members), log, share))
    links, nodes, shocks = (
        {part.name: part for part in parts if part.kind == kind}
        for kind in ("link", "node", "shock")
    )
    return Importance(result.estimate, links, nodes, shocks, listed)
