"""The Hasofer-Lind-Rackwitz-Fiessler iteration, with a line search."""

from typing import Any, NamedTuple

from jaxrare.structural.methods.onion import peel
from jaxrare.structural.model.arrays import choose, inner, length, repeat
from jaxrare.structural.planning.search import MAX_RADIUS, Descent, Margin, Search

_LONGEST_MOVE = 3.0
_SHORTEST_STEP = 1e-3


class _State(NamedTuple):
    record: Descent
    value: Any
    step: Any  # the fraction of the full move to try next; 0 before the first evaluation
    running: Any


class HLRF(Search):
    """Find design points by moving to the design point of g's linearisation, again and again.

    Each move is cut back until it lowers the merit ``|u|²/2 + c|g|``. On a kink or a plateau the
    iteration stalls, and onion steps finish the search from there.

    Parameters
    ----------
    starts, tolerance, max_steps
        As for :class:`Onion`.

    References
    ----------
    R. Rackwitz and B. Fiessler, "Structural reliability under combined random load sequences",
    Computers & Structures 9(5), 1978.

    Examples
    --------
    >>> from jaxrare.structural import Problem, design_points
    >>> points = design_points(Problem(lambda x: 5 - 3 * x[0] - 4 * x[1], 2), HLRF())
    >>> round(float(points.beta[0]), 4)
    1.0
    """

    def _descend(self, xp: Any, margin: Margin, start: Descent, tolerance: float) -> Descent:
        own_steps = -(-self.max_steps // 4)

        def iterate(state: _State) -> _State:
            here, first = state.record, state.step == 0
            move = _full_move(here.u, state.value, here.gradient)
            penalty = 2 * xp.maximum(length(here.u), length(here.u + move)) / length(here.gradient)
            move = state.step * move / xp.maximum(length(move) / _LONGEST_MOVE, 1)
            u = xp.where(first, here.u, here.u + move)
            value, gradient = margin(u, state.running)
            record = here.saw(xp, state.running, length(u), value)

            rise = inner(here.u + move / 2, move) + penalty * (abs(value) - abs(state.value))
            rest = _full_move(u, value, gradient)
            left = length(rest)
            # The merit cannot resolve the last move, which is safe anyway.
            converged = left < tolerance
            accept = state.running & (first | converged | (rise < -0.1 * inner(move, move)))
            u = xp.where(converged, u + rest, u)
            moved = record._replace(u=u, gradient=gradient, converged=converged)
            record, value = choose(xp, accept, (moved, value), (record, state.value))
            step = xp.where(first, 1, xp.minimum(xp.where(accept, 2, 0.5) * state.step, 1))
            stuck = (step < _SHORTEST_STEP) | (accept & ~xp.isfinite(left))
            stuck |= (record.evaluations >= own_steps) | (length(record.u) > MAX_RADIUS)
            stuck |= record.strays(xp, length(record.u))
            return _State(record, value, step, state.running & ~(converged | stuck))

        zero = xp.zeros_like(start.u[0])
        first = _State(start, zero, zero, zero == 0)
        record = repeat(xp, lambda state: state.running.any(), iterate, first).record
        # Where the margin rises outwards, the point is on the far side of the failure domain.
        done = record.converged & (inner(record.u, record.gradient) <= 0)
        return peel(
            xp, margin, record._replace(converged=done), tolerance, self.max_steps - own_steps
        )


def _full_move(u: Any, value: Any, gradient: Any) -> Any:
    steepness = length(gradient)
    unit = gradient / steepness
    return (inner(unit, u) - value / steepness) * unit - u
