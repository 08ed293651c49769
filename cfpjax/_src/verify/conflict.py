"""A Farkas certificate from the multipliers of a point whose violation is least.

An envelope lies below its kink, so its tangent is a valid cut. Each block's cuts are summed under
its multipliers, and no Jacobian is formed but for linear rows, whose conflict is made irreducible.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src.kkt import Iterate, Lagrangian
from cfpjax._src.linalg import caratheodory, probes
from cfpjax._src.linalg.basics import divide, dot, epsilon, largest, norm
from cfpjax._src.problem.problem import Problem
from cfpjax._src.sites.envelope import Kind
from cfpjax._src.verify.infeasible import Finding, Minorants, check_certificate

_MOST_ENTRIES = 2**24
"""Of linear rows whose conflict is made irreducible."""


def of_multipliers(lagrangian: Lagrangian, at: Iterate) -> Finding:
    """Whether the multipliers that follow from this iterate prove that there is no point."""
    problem, sites, x = lagrangian.problem, lagrangian.sites, at.x
    rho, nudge, ranges = at.rho(sites), epsilon(x) ** 0.5, at.scaling.ranges
    seen = lagrangian.evaluate(x, at.y, rho, 0 * rho)[1]
    y = jnp.where(sites.kinds == Kind.CONSTRAINT, seen.multipliers, 0)
    own = np.zeros((len(problem.blocks), sites.size), bool)
    for row, place in zip(own, sites.constraints, strict=True):
        row[place] = True

    def normals_at(x: Array, y: Array) -> Array:
        pullback = jax.vjp(lambda x: lagrangian.evaluate(x, at.y, rho, 0 * rho)[1].operands, x)[1]
        return jax.vmap(pullback)(own * y)[0]

    # The terms of their sum show in small changes. Each multiplier is uncertain beside the largest.
    doubts = (y != 0) * largest(y * ranges) / ranges
    normals = jax.vmap(normals_at)(
        x + nudge * at.scaling.lengths * jnp.vstack([0 * x, probes.signs(0, x)]),
        y + nudge * doubts * jnp.vstack([0 * y, probes.signs(1, y)]),
    )
    terms = probes.spread((normals[1:] - normals[0]).sum(1)) / nudge
    unit, duals = jnp.where(terms.any(), divide(1, norm(terms)), 1), lagrangian.duals(y)
    gaps = jnp.where(y == 0, 0, y * (y - at.y) / seen.rho)
    excess = jnp.stack([gaps[place].sum() for place in sites.constraints])

    def combine(values: Array) -> Array:
        return unit * jnp.stack([each.sum() for each in problem.split(jnp.abs(duals) * values)])

    noise = jnp.full_like(excess, 8 * epsilon(x) * unit * dot(terms, jnp.abs(x)))
    cuts = Minorants(x, unit * normals[0], unit * excess, noise, combine, unit * terms)
    found = check_certificate(problem, cuts, jnp.ones_like(excess))[0]
    shape = problem.shape
    if shape.curved_rows == shape.rows or shape.rows * shape.unknowns > _MOST_ENTRIES:
        return found
    weights = _irreducible(problem, x, duals * found.infeasible, normals[0], excess)
    conflict = jnp.where(found.infeasible, divide(weights, weights.sum()), found.conflict)
    return found._replace(conflict=conflict)


def _irreducible(problem: Problem, x: Array, duals: Array, normals: Array, excess: Array) -> Array:
    """Weights with the same sum and the same gap, on cuts of which none can be spared.

    Those are the vertices among all such weights (Gleeson and Ryan, 1990). A curved block counts as
    one cut, with its entry of `normals` and `excess`.
    """
    cuts, parts = [], problem.split(duals)
    for k, (block, own) in enumerate(zip(problem.blocks, parts, strict=True)):
        if block.affine:
            matrix, lower, upper = block.linearize(x)
            gaps = -own * jnp.where(own > 0, upper, jnp.where(own < 0, lower, 0))
            tolerated = problem.promised * jnp.abs(own)
            cuts.append(jnp.column_stack([own[:, None] * matrix, gaps - tolerated]))
        else:
            tolerated = problem.promised * jnp.abs(own).sum()
            cuts.append(own.any() * jnp.append(normals[k], excess[k] - tolerated)[None])
    shares = caratheodory.reduced(jnp.vstack(cuts), max(1e-10, 30 * problem.data_error))
    shares_by_block = jnp.split(shares, np.cumsum([len(each) for each in cuts])[:-1])
    return problem.join([a * jnp.abs(b) for a, b in zip(shares_by_block, parts, strict=True)])
