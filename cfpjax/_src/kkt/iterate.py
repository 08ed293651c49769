"""A point with its multipliers and its scales."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.kkt.equilibration import Scaling, equilibrate
from cfpjax._src.kkt.hessian import linearize
from cfpjax._src.kkt.lagrangian import Lagrangian, Sites
from cfpjax._src.linalg.basics import epsilon, largest, norm, select
from cfpjax._src.problem.problem import Problem
from cfpjax._src.sites.envelope import Kind

FIRST_STIFFNESS = 5.0


class Iterate(NamedTuple):
    """What the verifier, a derivative and a warm start go on from."""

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


def on_rows(problem: Problem, sites: Sites, x: Array, duals: Array) -> Iterate:
    """For a plain projection onto linear rows, whose scales are known."""
    norms, size = problem.row_norms(x), jnp.maximum(largest(x), largest(problem.start))
    norms, ones = jnp.where(norms > 0, norms, 1), jnp.ones_like(x)
    size = jnp.where(size > 0, size, 1)
    scaling = Scaling(size * ones, size * ones, ones, size * norms, norms**-2)
    return Iterate.cold(x, duals, sites)._replace(scaling=scaling)


def in_one_unit(sites: Sites, x: Array, y: Array, slope: Array, curvature: Array) -> Iterate:
    """For a smooth function in one simple set, where a first-order method gave the scales."""
    size, ones = jnp.where(x.any(), norm(x) / x.size**0.5, 1), jnp.ones_like(x)
    metric = curvature + largest(slope) / size
    metric = jnp.where(metric > 0, metric, 1)
    rho = jnp.where(sites.kinds == Kind.CONSTRAINT, metric, 1 / size)
    scaling = Scaling(size * ones, jnp.abs(slope), metric * ones, size + 0 * y, rho)
    return Iterate.cold(x, y, sites)._replace(floors=0 * y + epsilon(x) ** 2, scaling=scaling)


def scaled(sites: Sites, problem: Problem, at: Iterate) -> Iterate:
    """With its scales, for an exact answer to a problem with no kink."""
    model = linearize(Lagrangian(problem, sites), at.x, at.y, at.rho(sites))
    scaling = equilibrate(problem, sites, at.x, model, jnp.abs(at.y), at.scaling)[0]
    return at._replace(scaling=select(at.scaling.lengths.any(), at.scaling, scaling))
