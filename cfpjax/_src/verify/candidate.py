"""What a stage claims to have found."""

from typing import Any, NamedTuple

from jax import Array


class Candidate(NamedTuple):
    """A point and its multipliers, for the Lagrangian `objective + duals @ (levels - bounds)`."""

    x: Array
    duals: Array
    """One for each constraint value: positive at an upper bound, and negative at a lower one."""
    subgradient: Array | None = None
    """Of the Lagrangian at `x`. At a kink, autodiff picks one that need not be the one that is 0.

    Where it is None or NaN, that of autodiff counts.
    """
    error: Any = 0.0
    """By how much the Lagrangian may lie below the plane that has this slope."""
    ray: Array | None = None
    """A direction in which the objective may fall for ever, or zero."""
    pull: Any = 0.0
    """The gradient of a ridge that is within the rounding of the data, if the stage added one."""
