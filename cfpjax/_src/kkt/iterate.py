"""A point with its multipliers and its scales."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cfpjax._src.kkt.equilibration import Scaling, equilibrate
from cfpjax._src.kkt.hessian import linearize
from cfpjax._src.kkt.lagrangian import Lagrangian, Sites
from cfpjax._src.linalg import probes
from cfpjax._src.linalg.basics import divide, epsilon, largest, norm
from cfpjax._src.problem.problem import Problem
from cfpjax._src.sites.envelope import Kind
from cfpjax._src.tolerances import Tolerances

FIRST_STIFFNESS = 5.0
_PLAIN_DOMINANCE = 30
"""Up to this, one unit for all unknowns costs Newton's system nothing."""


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

    def coincidence(self, problem: Problem, sites: Sites) -> Array:
        """Sites that cannot all hold count as one if each misses by less than this.

        Such are a kink next to a bound, and totals that agree but for the rounding of the data.
        """
        ranges, limits = self.scaling.ranges, Tolerances.of(self.x)
        shares = jnp.maximum(
            problem.data_error * (sites.kinds == Kind.CONSTRAINT), limits.resolution
        )
        return jnp.clip(problem.promised, limits.newton_residual * ranges, shares * ranges)


def on_rows(problem: Problem, sites: Sites, x: Array, duals: Array) -> Iterate:
    """For a plain projection onto linear rows.

    An unknown with large coefficients makes the rows look parallel. So it gets a unit so small that
    the other unknowns tell them apart.
    """
    norms, size = problem.row_norms(x), jnp.maximum(largest(x), largest(problem.start))
    norms, size = jnp.where(norms > 0, norms, 1), jnp.where(size > 0, size, 1)
    units = 1 / jnp.maximum(_dominance(problem, x, duals, norms) / _PLAIN_DOMINANCE, 1)
    slopes = problem.slopes(x)
    spans, plain = (probes.terms(slopes, each, 0) for each in (units, 1 + 0 * x))
    norms *= jnp.where(plain > 0, spans / plain, 1)
    scaling = Scaling(size * units, size / units, units**-2, size * norms, norms**-2)
    return Iterate.cold(x, duals, sites)._replace(scaling=scaling)


def _dominance(problem: Problem, x: Array, duals: Array, norms: Array) -> Array:
    """Each unknown's coefficients in the active rows, over those of the last that the rows need.

    That is the factor by which the duals' forces on it cancel. If the point has not moved there are
    none. Then only equalities are active, and each needs one unknown.
    """
    equal, moved = jnp.equal(*problem.bounds), largest(x - problem.start)
    forces = probes.terms(problem.levels(x)[1], jnp.where(moved > 0, duals, equal / norms), 1)
    last = jnp.sort(forces)[-jnp.minimum(equal.sum(), (forces > 0).sum())]
    return divide(forces, jnp.where(moved > 0, moved, last))


def in_one_unit(sites: Sites, x: Array, y: Array, slope: Array, curvature: Array) -> Iterate:
    """For a smooth function in one simple set, where a first-order method gave the scales."""
    size, ones = jnp.where(x.any(), norm(x) / x.size**0.5, 1), jnp.ones_like(x)
    metric = curvature + largest(slope) / size
    metric = jnp.where(metric > 0, metric, 1)
    rho = jnp.where(sites.kinds == Kind.CONSTRAINT, metric, 1 / size)
    scaling = Scaling(size * ones, jnp.abs(slope), metric * ones, size + 0 * y, rho)
    return Iterate.cold(x, y, sites)._replace(floors=0 * y + epsilon(x) ** 2, scaling=scaling)


def scaled(sites: Sites, problem: Problem, at: Iterate) -> Iterate:
    """With the scales that its own multipliers give."""
    model = linearize(Lagrangian(problem, sites), at.x, at.y, at.rho(sites))
    loads = jnp.abs(jnp.where(sites.kinds == Kind.KINK, model.weights, at.y))
    return at._replace(scaling=equilibrate(problem, sites, at.x, model, loads, at.scaling)[0])
