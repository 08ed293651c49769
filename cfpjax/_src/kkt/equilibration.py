"""Scales for the unknowns and penalties for the sites that follow the problem's own units.

Each unknown gets a length `l`, by Sinkhorn and Knopp's iteration on the Jacobian `J` of the sites'
operands. With the Lagrangian's curvature `h` and the size `f` of its gradient's terms, that gives a
diagonal metric `D = h + f / l`. A constraint's penalty is then `1 / sum(J**2 / D)`, at which it is
as stiff as the rest of the problem, and a kink's is one over its operand's range.

All this comes from the tangents that form the Hessian. Where none is formed, random probes give
each unknown a rough unit (Bradley and Murray, 2011), and in those units they all share one length.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.kkt.hessian import Model
from cfpjax._src.kkt.lagrangian import Sites
from cfpjax._src.linalg.basics import divide, dot, epsilon, finite, largest, noise, norm, typical
from cfpjax._src.problem.problem import Problem
from cfpjax._src.sites.envelope import Kind

_SWEEPS = 4
_MOST_WORK = 1e3
"""Of the forces on one unknown, as a multiple of the objective's own."""
_NEGLIGIBLE = 1e-6
"""A term below this share of the largest would only drag their geometric mean down."""


class Scaling(NamedTuple):
    lengths: Array
    forces: Array
    """The size of the terms in each coordinate of the gradient."""
    metric: Array
    ranges: Array
    """How far each operand moves when the unknowns move by their lengths."""
    rho: Array

    @classmethod
    def unknown(cls, x: Array, sites: Sites) -> "Scaling":
        """Constraints have next to no penalty, so the first tangents are the objective's."""
        rho = jnp.where(sites.kinds == Kind.KINK, 1, epsilon(x) ** 2).astype(x.dtype)
        return cls(jnp.zeros_like(x), jnp.zeros_like(x), jnp.ones_like(x), jnp.zeros_like(rho), rho)


def equilibrate(
    problem: Problem, sites: Sites, x: Array, model: Model, loads: Array, old: Scaling
) -> tuple[Scaling, Array]:
    """Also returns `h`. `loads` are the sizes of the multipliers and of the kinks' weights."""
    weights, seen, kinks = jnp.abs(finite(model.weights)), model.seen, sites.kinds == Kind.KINK
    units: Any = 1.0
    if model.tangents is None or model.hessian is None:
        units = _probed_units(sites, model, weights)
        columns, tangents = jax.vmap(model.along)(model.probes * units)
        bends = (finite(columns) * model.probes * units).sum(1)
    else:
        tangents, bends = model.tangents, finite(jnp.diagonal(model.hessian))
    count = len(bends)
    jacobian, slope, u = map(finite, (tangents.operands, tangents.objective, seen.operands))
    penalties = dot(jacobian * finite(tangents.multipliers), weights)
    curvature = finite(bends - penalties)
    stiff = dot(jacobian**2, weights * seen.rho * (seen.multipliers != 0))
    rounding = 100 * epsilon(x) * jnp.maximum(stiff, penalties)
    # What bends only by the stand-in penalties of `Scaling.unknown` says nothing of the problem.
    rounding += 1000 * dot(jacobian**2, seen.rho * ~kinks * ~sites.steady) * ~old.lengths.any()
    curvature = jnp.where(curvature > rounding, curvature, 0)
    forces, squares, sizes = jnp.abs(slope) + dot(jnp.abs(jacobian), loads), jacobian**2, jnp.abs(x)
    sizes, before = sizes / units, old.lengths / units
    if count == x.size:
        shape = _exact_units(squares * sites.steady, curvature)
    else:
        squares, sizes = (
            squares.sum(0, keepdims=True) * (x.size / count),
            norm(sizes)[None] / x.size**0.5,
        )
        slope, curvature = norm(slope)[None] / count**0.5, curvature.mean(keepdims=True)
        forces = slope + jnp.sqrt(dot(squares, loads**2) / x.size)
        shape, before = jnp.ones(1, x.dtype), typical(before) * before.any()

    distances = divide(jnp.abs(u), jnp.sqrt(dot(shape**2, squares)))
    faint = 0 if problem.smoothing is None else jnp.sqrt(problem.smoothing * seen.rho)
    pushes = ~kinks & (jnp.abs(seen.multipliers) > faint)
    violated = jnp.max(distances * pushes * sites.steady, initial=0)
    newton = divide(norm(slope * shape), norm(curvature * shape**2))
    guess = jnp.where(distances.any(), jnp.minimum(newton, 100 * _typical(distances)), newton)
    guess = jnp.where(newton > 0, guess, _typical(distances)) * ~old.lengths.any()
    stretch = jnp.maximum(norm(sizes / shape) / sizes.size**0.5, violated)
    stretch = jnp.where((stretch > 0) & (newton == 0), stretch, jnp.maximum(stretch, guess))
    lengths = jnp.maximum(jnp.maximum(stretch * shape, sizes), before / 3)
    low, high = problem.box(x)
    reach = jnp.where(low < high, jnp.maximum(-low, high), jnp.inf)  # Of a `Box`.
    lengths = jnp.minimum(lengths, reach if count == x.size else (reach / units).max())

    # In a narrow `Box` far from zero, an unknown is large, but it does no more work than another.
    width = jnp.where(low < high, high - low, jnp.inf)
    moves = jnp.minimum(lengths, width if count == x.size else (width / units).max())
    # Nor does one whose large coefficients have only made the constraints' forces on it cancel.
    own = jnp.abs(slope) + (dot(jnp.abs(jacobian), loads * kinks) if count == x.size else forces)
    work = _MOST_WORK * largest((own + curvature * moves) * moves)
    moves = jnp.where((forces * moves > work) & (work > 0), work / forces, moves)
    works = forces * moves
    least = jnp.where(curvature > 0, curvature * moves**2, jnp.inf).min()
    usual = jnp.maximum(_typical(works) * works.any(), jnp.where(least < jnp.inf, least, 0))
    # An objective that fades for ever, as a separable logistic loss does, ends next to underflow.
    usual = jnp.where(usual > float(jnp.finfo(x.dtype).tiny) ** 0.6, usual, 1)
    metric = curvature + jnp.maximum(works, usual) / moves**2
    spans = jnp.sqrt(dot(lengths**2, squares))
    ranges = jnp.maximum(spans, jnp.abs(u))
    # Next to zero, a power is so flat that its slope says nothing of its range.
    edges = sites.kinds == Kind.EDGE
    ranges *= ~edges | (ranges > epsilon(x) * largest(ranges * edges))
    ranges = jnp.where(ranges > 0, ranges, jnp.where(old.ranges > 0, old.ranges, _typical(ranges)))
    # A constraint that is flat here, or far from its bound, goes by its distance from that.
    compliance = jnp.maximum(
        dot(1 / metric, squares), (ranges**2 - spans**2) / _typical(metric * moves**2)
    )
    narrower = jnp.where(spans > 0, jnp.sqrt(dot(moves**2, squares)) / spans, 1)
    rho = jnp.where(
        kinks, 1 / jnp.maximum(narrower * ranges, jnp.abs(u)), 1 / compliance + 0.1 * loads / ranges
    )
    scaling = Scaling(lengths * units, forces / units, metric / units**2, ranges, rho)
    return scaling, curvature / units**2


def _balanced(shares: Callable[[Array], tuple[Array, Array]], ones: Array) -> Array:
    """Lengths at which all unknowns move the operands, and bend the Lagrangian, about alike.

    `shares` gives how much each does of both, from the squared lengths.
    """

    def sweep(_: Array, lengths: Array) -> Array:
        columns = jnp.add(*(divide(each, each.mean()) for each in shares(lengths)))
        return lengths / jnp.where(columns > 0, columns / typical(columns), 1)

    return jnp.sqrt(lax.fori_loop(0, _SWEEPS, sweep, ones))


def _exact_units(squares: Array, curvature: Array) -> Array:
    """A bound on one unknown says nothing of its unit."""
    ones = jnp.ones_like(curvature)
    squares *= dot(ones, jnp.sign(squares)) > 1
    return _balanced(lambda s: (s * dot(squares, divide(1, dot(s, squares))), s * curvature), ones)


def _probed_units(sites: Sites, model: Model, weights: Array) -> Array:
    """The same, to a power of 8, so that the probes' noise leaves like unknowns alike."""
    signs, eps = jnp.sign(model.probes), epsilon(weights)
    flips = noise(1, (len(signs), sites.size), weights.dtype)

    def shares(lengths: Array) -> tuple[Array, Array]:
        columns, tangents = jax.vmap(model.along)(signs * jnp.sqrt(lengths))
        moves = jnp.abs(finite(tangents.operands))
        several = (moves.min(0) < (1 - 16 * eps) * moves.max(0)) & sites.steady
        rows = flips * divide(several, norm(moves, 0)), weights * finite(tangents.multipliers)
        slopes, penalties = jnp.split(finite(jax.vmap(model.transposed)(jnp.vstack(rows))), 2)
        bends = norm(finite(columns) - penalties, 0)
        bends *= bends > 1000 * eps * norm(penalties, 0)
        return lengths * jnp.square(slopes).sum(0), jnp.sqrt(lengths) * bends

    units = _balanced(shares, jnp.ones_like(model.gradient))
    return 8 ** jnp.trunc(jnp.log2(units) / 3)


def _typical(sizes: Array) -> Array:
    return typical(jnp.where(sizes > _NEGLIGIBLE * jnp.max(sizes, initial=0), sizes, 0))
