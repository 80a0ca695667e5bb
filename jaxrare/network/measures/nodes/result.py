"""An estimate for each node, with the averages over the customers."""

import csv
import dataclasses
import io
import os
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import Estimate, detach, is_traced
from jaxrare.core.files import write_atomically
from jaxrare.core.result.record import ASSURANCES, format_log
from jaxrare.core.tracing.isolation import isolated
from jaxrare.network.measures.text import aligned, printable
from jaxrare.network.model.network import HOURS_A_YEAR, Network


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NodeUnreliability(Estimate):
    """The result of :func:`node_unreliability`: an :class:`Estimate` with an entry for each node.

    ``value``, ``rel_error``, ``reliable`` and the rest are arrays in the order of ``nodes``.
    ``result[node]`` is one node's estimate, and ``keys`` and ``items`` work as for a dict.

    Attributes
    ----------
    nodes
        The nodes of the network.
    customers
        The weight of each node in :attr:`saidi` and :attr:`saifi`.
    frequency
        How often each node is cut off, per unit of the repair times; None without those.

    Examples
    --------
    >>> from jaxrare.network import Network, node_unreliability
    >>> feeder = Network([("grid", "a"), ("a", "b")], edge_failure=1e-4, edge_repair_time=5)
    >>> result = node_unreliability(feeder)
    >>> print(result["b"], result.saidi, result.saifi, sep="\\n")
    0.00019999 (Exact, exact)
    1.31396 (Exact, exact)
    0.262782 (Exact, exact)
    """

    nodes: tuple[Hashable, ...] = dataclasses.field(default=(), metadata={"static": True})
    customers: Any = None
    frequency: Estimate | None = None

    @property
    def saidi(self) -> Estimate:
        """The hours a year for which the average customer is cut off."""
        return _yearly_mean(self, self.customers)

    @property
    def saifi(self) -> Estimate:
        """How many times a year the average customer is cut off, for repair times in hours."""
        if self.frequency is None:
            raise ValueError(
                "SAIFI needs a repair time, in hours, for all that can fail: give the network "
                "edge_repair_time, and node_repair_time and shock_repair_time if it has those."
            )
        return _yearly_mean(self.frequency, self.customers)

    def __getitem__(self, node: Hashable) -> Estimate:
        if node not in self.nodes:
            raise KeyError(f"{node!r} is not a node. The first are {list(self.nodes[:10])}.")
        place = (slice(None),) * (self.log_value.ndim - 1) + (self.nodes.index(node),)

        def entry(x: Any) -> Any:
            if is_traced(x) or isinstance(x, np.ndarray):
                return x[place]
            return jnp.asarray(np.asarray(x)[place])

        return jax.tree.map(entry, Estimate(**_fields(self)))

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.nodes)

    def __len__(self) -> int:
        return len(self.nodes)

    def keys(self) -> tuple[Hashable, ...]:
        """The nodes.

        Returns
        -------
        tuple
            Their names, in the order of the arrays.

        Examples
        --------
        >>> from jaxrare.network import Network, node_unreliability
        >>> result = node_unreliability(Network([("grid", "a")], edge_failure=1e-4))
        >>> result.keys()
        ('grid', 'a')
        """
        return self.nodes

    def items(self) -> list[tuple[Hashable, Estimate]]:
        """Each node with its estimate.

        Returns
        -------
        list of tuple
            Pairs of a name and an ``Estimate``.

        Examples
        --------
        >>> from jaxrare.network import Network, node_unreliability
        >>> result = node_unreliability(Network([("grid", "a")], edge_failure=1e-4))
        >>> result.items()[1]
        ('a', 0.0001 (Exact, exact))
        """
        return [(node, self[node]) for node in self.nodes]

    def rows(self) -> list[dict[str, Any]]:
        """The results as plain numbers, with repair times taken to be in hours.

        Returns
        -------
        list of dict
            For each node: ``node``, ``customers``, ``unreliability``, ``log_unreliability``,
            ``rel_error``, ``reliable`` and ``minutes_a_year``; and with repair times,
            ``outages_a_year`` and ``hours_an_outage``.

        Examples
        --------
        >>> from jaxrare.network import Network, node_unreliability
        >>> result = node_unreliability(Network([("grid", "a")], edge_failure=1e-4))
        >>> round(result.rows()[1]["minutes_a_year"])
        53
        """
        logs = np.asarray(self.log_value, float)
        columns = {
            "customers": self.customers,
            "unreliability": np.exp(logs),
            "log_unreliability": logs,
            "rel_error": self.rel_error,
            "reliable": self.reliable,
            "minutes_a_year": np.exp(logs) * HOURS_A_YEAR * 60,
        }
        if self.frequency is not None:
            log_rates = np.asarray(self.frequency.log_value, float)
            columns["outages_a_year"] = np.exp(log_rates) * HOURS_A_YEAR
            columns["hours_an_outage"] = np.exp(logs - np.where(logs > -np.inf, log_rates, 0))
        lists = [self.nodes, *(np.asarray(column).tolist() for column in columns.values())]
        return [dict(zip(["node", *columns], row, strict=True)) for row in zip(*lists, strict=True)]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write :meth:`rows` as a CSV file in UTF-8.

        Parameters
        ----------
        path
            The file. A name that a spreadsheet would run as a formula gets a ``'`` before it.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> from jaxrare.network import Network, node_unreliability
        >>> result = node_unreliability(Network([("grid", "a")], edge_failure=1e-4))
        >>> result.to_csv(path := pathlib.Path(tempfile.mkdtemp(), "nodes.csv"))
        >>> len(path.read_text().splitlines())
        3
        """
        rows, text = self.rows(), io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        for row in rows:
            name = printable(row["node"])
            is_formula = isinstance(row["node"], str) and name.lstrip().startswith(tuple("=+-@"))
            writer.writerow(row | {"node": "'" * is_formula + name})
        # Without the byte-order mark, Excel garbles the accents.
        write_atomically(
            path, text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")
        )

    def table(self, rows: int = 10) -> str:
        """The nodes that are cut off most.

        Parameters
        ----------
        rows
            How many to list.

        Returns
        -------
        str
            A table for a terminal.

        Examples
        --------
        >>> from jaxrare.network import Network, node_unreliability
        >>> result = node_unreliability(Network([("grid", "a")], edge_failure=1e-4))
        >>> result.table(rows=1).split()[-1]
        'a'
        """
        ranked = sorted(self.rows(), key=lambda row: -row["log_unreliability"])[:rows]
        numbers = [name for name in ranked[0] if name.endswith(("_a_year", "_an_outage"))]
        lines = [["unreliability", "error", *(name.replace("_", " ") for name in numbers), "node"]]
        for row in ranked:
            error = f"{row['rel_error']:.2%}" if row["reliable"] else "UNRELIABLE"
            amounts = (f"{row[name]:.4g}" for name in numbers)
            lines.append(
                [format_log(row["log_unreliability"], 4), error, *amounts, printable(row["node"])]
            )
        return aligned(lines)

    def __repr__(self) -> str:
        plain = not is_traced(self) and getattr(self.log_value, "ndim", 0) == 1
        return super().__repr__() + ("\n\n" + self.table() if plain else "")


def gather(net: Network, chances: Estimate, frequency: Estimate | None = None) -> NodeUnreliability:
    """The result for a network. By default each terminal that is not a source has one customer."""
    customers: Any = net.customers
    if customers is None:
        served = set(net.terminals) - set(net.sources) or set(net.terminals)
        customers = np.array([node in served for node in net.nodes], chances.log_value.dtype)
    return NodeUnreliability(
        **_fields(chances), nodes=net.nodes, customers=customers, frequency=frequency
    )


def _fields(estimate: Estimate) -> dict[str, Any]:
    return {field.name: getattr(estimate, field.name) for field in dataclasses.fields(Estimate)}


@isolated
def _yearly_mean(each: Estimate, customers: Any) -> Estimate:
    """The mean over the customers, times the hours of a year."""
    xp: Any = jnp if is_traced((each, customers)) else np
    logs, values, customers = (xp.asarray(x) for x in (each.log_value, each.value, customers))
    weights = HOURS_A_YEAR * customers / customers.sum(axis=-1, keepdims=True)
    counted = detach(weights) > 0

    def log_mean(logs: Any) -> tuple[Any, Any]:
        """Also each node's share."""
        top = detach(xp.where(counted, logs, -np.inf)).max(axis=-1, keepdims=True)
        top = xp.where(xp.isfinite(top), top, 0)
        terms = weights * xp.exp(xp.minimum(logs - top, 50))
        total = terms.sum(axis=-1, keepdims=True)
        safe = xp.where(total == 0, 1, total)
        return xp.where(total == 0, -np.inf, xp.log(safe) + top)[..., 0], detach(terms / safe)

    def anywhere(conditions: dict[str, Any]) -> dict[str, Any]:
        return {text: (holds & counted).any(axis=-1) for text, holds in conditions.items()}

    log_value, shares = log_mean(logs)
    # The nodes share their draws, so their errors may all go one way.
    error = (shares * xp.where(shares > 0, xp.asarray(each.rel_error), 0)).sum(axis=-1)
    bounds = [log_mean(xp.asarray(each._log_bounds)[..., side])[0] for side in (0, 1)]
    unbounded = (counted & xp.isposinf(xp.asarray(each._log_bounds)[..., 1])).any(axis=-1)
    return Estimate(
        jnp.asarray(log_value),
        jnp.asarray(error),
        each.method,
        each._kind,
        False,
        _value=jnp.asarray((weights * values).sum(axis=-1)),
        _count=each._count[..., 0, :],
        _doubts=anywhere(each._doubts),
        _notes=anywhere(each._notes),
        _deviations=(shares[..., None] * xp.asarray(each._deviations)).sum(axis=-2),
        _assurance=xp.where(counted, each._assurance, np.int8(len(ASSURANCES))).min(axis=-1),
        _log_bounds=detach(xp.stack([bounds[0], xp.where(unbounded, np.inf, bounds[1])], axis=-1)),
    )
