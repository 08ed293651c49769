"""What the method of multipliers carries from step to step, and from call to call."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.engine.plateau import Plateau
from cfpjax._src.optimum.multipliers.equilibration import Scaling
from cfpjax._src.optimum.multipliers.lagrangian import Sites
from cfpjax._src.sites.envelope import Kind

FIRST_STIFFNESS = 5.0


class Iterate(NamedTuple):
    """What a warm start, and a derivative, go on from."""

    x: Array
    y: Array
    floors: Array
    """At an edge of a domain, where its Taylor polynomial begins."""
    stiffness: Array
    scaling: Scaling

    @classmethod
    def cold(cls, x: Array, y: Array, sites: Sites) -> "Iterate":
        stiffness = jnp.full((), FIRST_STIFFNESS, x.dtype)
        return cls(x, y, jnp.full_like(y, 0.01), stiffness, Scaling.unknown(x, sites))

    def rho(self, sites: Sites) -> Array:
        edges = sites.kinds == Kind.EDGE
        return jnp.where(edges, 1 / self.floors, self.stiffness * self.scaling.rho)


class Memory(NamedTuple):
    at: Iterate
    gradient: Array
    """That of the Lagrangian, with the multipliers `at.y`, once it has `converged`."""
    error: Array
    stationary: Array
    converged: Array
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
