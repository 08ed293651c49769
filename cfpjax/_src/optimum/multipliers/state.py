"""What the method of multipliers carries from step to step."""

from typing import NamedTuple

from jax import Array

from cfpjax._src.engine.plateau import Plateau
from cfpjax._src.kkt import Iterate


class Memory(NamedTuple):
    at: Iterate
    gradient: Array
    stationary: Array
    converged: Array
    outdated: Array
    """Whether the scales were still falling fast when they were last found, as on the way down from
    a steep start. Beside such scales any residual looks small."""
    damping: Array
    curvature: Array
    """The Hessian's diagonal, without the penalties."""
    ridge: Array
    """A share of that, once the Hessian is seen to be indefinite by the rounding of its data. It
    weighs the distance from the start, so that the answer stays small along a flat direction."""
    residual: Array
    """The relative change in the multipliers at their last update."""
    softest: Array
    """How far the stiffness may fall. It rises with each update, so that the two cannot cycle."""
    plateau: Plateau
    """That of the residual, in updates."""
    inner: Array
    """Steps since the last update."""
    inset: Array
    """By how many rounding errors each row is to be within `tol`. It doubles after each miss."""
    weights: Array
    """Those of the sites at the last update. Between updates they swing with the penalties."""
    ray: Array
    """Of the points far from the start, the one that is nearest to feasible for its distance."""
    drift: Array
    """Its violation over its distance."""
    reach: Array
    """The distance from the start, in units of the first lengths."""
    unit: Array
    age: Array
    guess: Array
    """Where the last step expected the multipliers, which makes the next one primal-dual."""
    lead: Array
    """How far ahead of `at.y` the multipliers are taken. While two sites nearly coincide, they
    move from one to the other at a steady rate, and each update doubles this."""
