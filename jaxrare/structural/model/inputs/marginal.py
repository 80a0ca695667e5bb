"""The base class of input distributions, and the checks on their parameters."""

import abc
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrare.core import detach, is_traced
from jaxrare.core.numerics.roots import increasing_root
from jaxrare.structural.model.arrays import backend, fetch


def quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a mean under the standard normal law."""
    # Trapezoids converge geometrically under this weight, which is a normal float32 up to 13.
    nodes = np.linspace(-13, 13, 261)
    weights = np.exp(-0.5 * nodes**2)
    return nodes, weights / weights.sum()


class Transform(Protocol):
    """A map from a standard normal variable to an input."""

    def from_normal(self, u: ArrayLike) -> Array: ...


class Marginal(eqx.Module):
    """The distribution of one input, as an increasing function of a standard normal variable.

    To add a distribution, subclass this, hold its parameters as fields and write
    :meth:`from_normal`. The inverse and the moments are then computed numerically.

    Examples
    --------
    >>> class Logistic(Marginal):
    ...     scale: float
    ...     def from_normal(self, u):
    ...         return self.scale * (jax.scipy.special.log_ndtr(u) - jax.scipy.special.log_ndtr(-u))
    >>> round(float(Logistic(1.0).std), 3)
    1.814
    """

    @abc.abstractmethod
    def from_normal(self, u: ArrayLike) -> Array:
        """The value x with F(x) = Φ(u), elementwise.

        Parameters
        ----------
        u
            Standard normal scores.

        Returns
        -------
        Array
            Values of the input, shaped like ``u``.

        Examples
        --------
        >>> from jaxrare.structural import Normal
        >>> float(Normal(mean=10, std=2).from_normal(3.0))
        16.0
        """

    def to_normal(self, x: ArrayLike) -> Array:
        """The value u with Φ(u) = F(x), elementwise.

        Parameters
        ----------
        x
            Values of the input.

        Returns
        -------
        Array
            Standard normal scores, shaped like ``x``.

        Examples
        --------
        >>> from jaxrare.structural import Normal
        >>> float(Normal(mean=10, std=2).to_normal(16.0))
        3.0
        """
        target, transform = jnp.asarray(x, float), self._transform()
        return increasing_root(lambda u: transform.from_normal(u) - target, -38, 38, target)

    @property
    def mean(self) -> Array:
        """The mean."""
        nodes, weights = quadrature()
        return jnp.sum(weights * self.from_normal(jnp.asarray(nodes)))

    @property
    def std(self) -> Array:
        """The standard deviation."""
        nodes, weights = quadrature()
        x = self.from_normal(jnp.asarray(nodes))
        return jnp.linalg.norm(np.sqrt(weights) * (x - jnp.sum(weights * x)))

    def _transform(self) -> Transform:
        """A pytree with the same ``from_normal``, and any costly set-up already done."""
        return self

    def _log_unknown(self) -> Any:
        """The log probability of the tails in which ``from_normal`` may be wrong."""
        return -np.inf


def violated(condition: Any) -> bool:
    """Whether ``condition`` is known to be false somewhere. A traced one is not known."""
    return not isinstance(condition, jax.core.Tracer) and not np.all(condition)


def shown(value: Any) -> str:
    """A number for an error message."""
    value = jax.lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value
    return "a traced value" if isinstance(value, jax.core.Tracer) else str(np.asarray(value))


def _plain(value: Any) -> Any:
    """``value`` for a check: in NumPy under plain ``grad`` too, where each JAX call compiles."""
    return fetch(detach(value))


class Parameters:
    """Reads a constructor's arguments: bad ones raise, or become NaN when they are traced."""

    def __init__(self, owner: object) -> None:
        self.owner = type(owner).__name__

    def choose(self, *forms: dict[str, Any]) -> int:
        """The index of the one set of arguments that was given."""
        given = [name for form in forms for name, value in form.items() if value is not None]
        for index, form in enumerate(forms):
            if set(given) == set(form):
                return index
        choices = ", or ".join(" and ".join(form) for form in forms)
        raise TypeError(f"{self.owner} takes {choices}; got {', '.join(given) or 'nothing'}.")

    def number(self, name: str, value: Any) -> Any:
        """``value`` as a float that may be infinite."""
        if isinstance(value, jax.core.Tracer):
            value = jnp.asarray(value, float)
        elif np.asarray(value).dtype.kind in "fiu":
            value = np.asarray(value, float)
        else:
            raise TypeError(f"{self.owner}: {name} must be a real number, got {value!r}.")
        if value.ndim:
            raise ValueError(
                f"{self.owner}: {name} must be a scalar, got shape {value.shape}. "
                "Give one distribution for each input."
            )
        return value

    def require(self, condition: Any, name: str, value: Any, rule: str) -> Any:
        """``value``, where ``condition`` holds."""
        if violated(condition):
            raise ValueError(f"{self.owner}: {name} must be {rule}, got {shown(value)}.")
        if is_traced(value) and not is_traced(condition):
            return value
        return backend(condition, value).where(condition, value, np.nan)

    def finite(self, name: str, value: Any) -> Any:
        """``value`` as a finite float."""
        value = self.number(name, value)
        return self.require(abs(_plain(value)) < np.inf, name, value, "finite")

    def above(self, name: str, value: Any, floor: Any, floor_name: str) -> Any:
        """``value`` as a finite float greater than ``floor``."""
        value = self.finite(name, value)
        rule = f"above {floor_name} ({shown(floor)})"
        return self.require(_plain(value) > _plain(floor), name, value, rule)

    def positive(self, name: str, value: Any) -> Any:
        """``value`` as a positive finite float."""
        value = self.finite(name, value)
        rule = "positive (use Constant for a fixed input)" if name == "std" else "positive"
        return self.require(_plain(value) > 0, name, value, rule)
