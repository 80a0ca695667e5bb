"""The questions ``failure_probability`` and ``design_points``."""

import warnings
from typing import Unpack

from jax import Array

from jaxrare.core import Estimate, Run, RunOptions, is_traced, require_key
from jaxrare.core.result.record import UnreliableWarning
from jaxrare.core.tracing.isolation import isolated
from jaxrare.structural.methods.active_learning import ActiveLearning
from jaxrare.structural.methods.auto import Auto
from jaxrare.structural.methods.onion import Onion
from jaxrare.structural.model.problem import Problem, surface_of
from jaxrare.structural.model.question import StructuralMethod
from jaxrare.structural.model.solver.budget import ask_metered, has_small_budget, metered
from jaxrare.structural.planning.geometry import planes
from jaxrare.structural.planning.points import INVALID_INPUT, DesignPoints, report
from jaxrare.structural.planning.search import Search, check_search, find


def failure_probability(
    problem: Problem,
    method: StructuralMethod | None = None,
    *,
    key: Array | None = None,
    exact: bool = True,
    **options: Unpack[RunOptions],
) -> Estimate:
    """The probability that g(X) ≤ 0.

    Parameters
    ----------
    problem
        The limit state and its inputs.
    method
        ``Auto()`` by default, or ``ActiveLearning()`` for a black box with a small ``max_calls``.
        Or an approximation, ``FORM()`` or ``SORM()``; or a sampler:
        ``Crude()``, ``BetaSphere()``, ``ImportanceSampling()``, ``LineSampling()``,
        ``CrossEntropy()``, ``Subset()`` or ``BMM()``.
    key
        A JAX key, which every sampler needs.
    exact
        Taken by every question. No method here is exact, so the default samples either way.
    **options
        The run options, such as ``samples`` or ``rel_error``. The approximations ignore them.

    Returns
    -------
    Estimate
        Differentiable in the parameters of g, of the distributions and of the correlation.
        ``details["calls"]`` counts the calls to g, the pilot's included.

    Examples
    --------
    >>> import jax
    >>> estimate = failure_probability(Problem(lambda x: 5 - x[0], 3), key=jax.random.key(0))
    >>> f"{estimate.value:.0e}"
    '3e-07'
    """
    surface, run = surface_of(problem), Run.from_options(options)
    if method is None:
        method = ActiveLearning() if has_small_budget(surface) else Auto()
    if not isinstance(method, StructuralMethod | Search):
        raise TypeError(
            f"method must be an instance of a structural method, such as FORM() or Subset(), got "
            f"{method!r}."
        )
    estimate = surface.joint.vet(ask_metered(method, surface, key, run))
    return estimate.invalid(~surface.joint.is_valid(), INVALID_INPUT).warn()


@isolated
def design_points(
    problem: Problem, method: Search | None = None, *, key: Array | None = None
) -> DesignPoints:
    """Find the locally most likely failure points, by local searches from many starts.

    Parameters
    ----------
    problem
        The limit state and its inputs.
    method
        ``Onion()``, the default, or ``HLRF()``.
    key
        Shifts the starts. Without one they are a fixed, evenly spread set.

    Returns
    -------
    DesignPoints
        The distinct points, nearest first. They are differentiable in the problem's numbers.

    References
    ----------
    K. Breitung, "Metaheuristics of failure probability estimation in high dimensions".

    Examples
    --------
    >>> import jax
    >>> print(design_points(Problem(lambda x: 12.5 - x[0] * x[1], 2), key=jax.random.key(0)))
    DesignPoints(beta=[5. 5.])
    """
    surface, search = surface_of(problem), Onion() if method is None else method
    check_search("method", search)
    key = None if key is None else require_key(key, search._name)
    with metered(surface):
        found = find(search, surface, key)
        points = report(surface, found, planes(surface, found))
    if not is_traced(points._doubts) and points.diagnosis:
        warnings.warn(points.diagnosis, UnreliableWarning, stacklevel=2)
    return points
