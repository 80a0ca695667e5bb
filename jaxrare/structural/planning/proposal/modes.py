"""The known ways to fail, each as a normal density with its part of the probability."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxrare.structural.kernels.mixture import Mixture
from jaxrare.structural.model.arrays import backend, inner, length, product

_LEAST_MASS = 1e-6
_EVEN_SHARE = 0.2
# A point this far behind a mode, as the logarithm of a weight, is still drawn well by it.
_SLACK = 1.0
_UNKNOWN_REACH = 5.0


class Modes(NamedTuple):
    """Centres as columns, the spread across each, and masses that are 0 in the empty slots."""

    centres: Any
    scales: Any
    masses: Any

    @classmethod
    def at(cls, points: Any, usable: Any, log_unit: Any) -> Self:
        """Unit normals at failure points, with first-order probabilities over exp(``log_unit``)."""
        xp = backend(points, usable)
        masses = xp.where(usable, xp.exp(xp.minimum(log_tail(length(points)) - log_unit, 0)), 0)
        return cls(xp.where(usable, points, 0), xp.ones_like(masses), masses)

    @property
    def count(self) -> Any:
        """The slots in use."""
        return (self.masses > 0).sum(dtype=self.masses.dtype)

    @property
    def reach(self) -> Any:
        """The reliability index that would give failure points their typical radius."""
        xp = backend(self)
        excess = inner(self.centres, self.centres) + len(self.centres) * (self.scales**2 - 1)
        known = xp.sqrt(xp.maximum((self.masses * excess).sum(), 0))
        return xp.where(self.count > 0, known, _UNKNOWN_REACH)

    def mixture(self) -> Mixture:
        """The proposal. Minor modes get more than their mass, for the sake of their gradients."""
        xp = backend(self)
        even = (self.masses > 0) / xp.maximum(self.count, 1)
        shares = (1 - _EVEN_SHARE) * self.masses + _EVEN_SHARE * even
        return Mixture.defended(self.centres, self.scales, shares, self.reach)

    def joined(self, new: "Modes", slots: int) -> tuple[Self, Any]:
        """These modes with those of ``new`` that add something, and the part that they add."""
        xp = backend(self, new)
        squares, overlaps = inner(new.centres, new.centres), product(new.centres.T, new.centres)
        index = np.arange(len(squares))
        tied = (new.masses[:, None] == new.masses) & (index[:, None] < index)
        behind = ((new.masses[:, None] > new.masses) | tied) & new._alike(new)
        repeated = (behind & (overlaps > squares[:, None] - _SLACK)).any(axis=0)

        own, overlaps = (
            inner(self.centres, self.centres)[:, None],
            product(self.centres.T, new.centres),
        )
        near = own + squares - 2 * overlaps < _SLACK
        # An old centre far short of a new one is left from another design, and no longer serves.
        beside = (own > 1) & (overlaps > own - _SLACK) & (overlaps < own + own**0.5)
        serves = (self.masses[:, None] > 0) & (near | beside) & self._alike(new)
        added = xp.where(repeated | serves.any(axis=0), 0, new.masses)
        lifted = xp.maximum(self.masses, xp.where(serves & near, new.masses, 0).max(axis=1))
        parts = zip(self._replace(masses=lifted), new._replace(masses=added), strict=True)
        both = type(self)(*(xp.concatenate(pair, axis=-1) for pair in parts))
        return both.heaviest(slots), added.sum() / xp.maximum(both.masses.sum(), 1e-30)

    def heaviest(self, slots: int) -> Self:
        """The modes that matter, heaviest first, with masses that sum to 1.

        On the host the empty slots are dropped, to save work; a traced loop needs all of them.
        """
        xp = backend(self)
        order = xp.argsort(-self.masses)[:slots]
        masses = self.masses[order]
        masses = xp.where(masses > _LEAST_MASS * masses.sum(), masses, 0)
        if xp is np:
            order, masses = (part[: max(np.count_nonzero(masses), 1)] for part in (order, masses))
        kept = self.centres[:, order], self.scales[order], masses / xp.maximum(masses.sum(), 1e-30)
        return type(self)(*(part.astype(jnp.result_type(float)) for part in kept))

    def padded(self, slots: int) -> Self:
        """With empty slots added, up to that many."""
        xp, padding = backend(self), (0, slots - len(self.masses))
        return type(self)(
            xp.pad(self.centres, [(0, 0), padding]),
            xp.pad(self.scales, padding, constant_values=1),
            xp.pad(self.masses, padding),
        )

    def _alike(self, other: "Modes") -> Any:
        """For each pair, whether one could stand in for the other as far as their scales go."""
        ratios = backend(self, other).log(self.scales[:, None] / other.scales)
        return len(self.centres) * ratios**2 < _SLACK


def log_tail(beta: Any) -> Any:
    """Roughly log Φ(-β), for β ≥ 0."""
    return -(beta**2) / 2 - backend(beta).log(2 + 2.3 * beta)
