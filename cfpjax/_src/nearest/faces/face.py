"""One function near a point on its kinks: its active values and its ties, as smooth equations."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src import jaxprs
from cfpjax._src.linalg.basics import divide, noise
from cfpjax._src.nearest.faces.sites import Factor, Nearby, Root, Site
from cfpjax._src.nearest.faces.walk import Seen, Unknown, Walk
from cfpjax._src.problem.blocks import Block, Curved
from cfpjax._src.problem.layout import join
from cfpjax._src.problem.trace import ROOTS

_PAIRS = 4


class Face(NamedTuple):
    sites: list[Any]
    scales: Array
    """One over the slope of each active value, negative at a lower bound. Zero for the others."""
    reach: Array

    def holds(self, block: Block, x: Array) -> Array:
        """Whether a point that meets the equations has crossed no other kink."""
        return (_scaled(jnp.abs(self.scales), block.evaluate(x)[0]) <= self.reach).all()

    def equations(self, block: Any, x: Array) -> Array:
        """The values' first. Each has a gradient of about unit length, or is always zero."""
        levels, gaps = _walk(block, x, _map(lambda site: (site, None), self.sites))
        bounds = block.upper
        if block.lower is not None:
            bounds = jnp.where(self.scales < 0, block.lower, bounds)
        misses = _scaled(self.scales, levels - jnp.where(self.scales == 0, 0, bounds))
        ties = jax.tree.leaves(_map(lambda site, own: _scaled(site.scales, own), self.sites, gaps))
        imaginary = [each.imag for each in ties if jnp.iscomplexobj(each)]
        return join([misses, *(each.real for each in ties), *imaginary], x.dtype)


def has_face(block: Block, x: Array) -> bool:
    """Whether the block can have kinks, and only at sites."""
    if not (isinstance(block, Curved) and block.kinked and block.function.trace.has_reverse_mode):
        return False
    try:
        jax.eval_shape(functools.partial(_walk, block), x)
    except Unknown:
        return False
    return True


def find_face(block: Any, x: Array, multipliers: Array, step: Array, reach: Array) -> Face:
    """The face through all the kinks within `reach`. Slopes are measured over a `step`."""
    offsets = 3**0.5 * step * noise(0, (_PAIRS, x.size), x.dtype)
    points = x + jnp.concatenate([0 * offsets[:1], offsets, -offsets])
    levels, seen = jax.vmap(functools.partial(_walk, block))(points)

    def nearby(all_: Array) -> Nearby:
        return Nearby(all_[0], all_[1:], step, reach)

    sites = _map(lambda each: each.kind.freeze(nearby(each.operand)), seen)
    scales = _active_scales(block, nearby(levels), multipliers)
    taps = _map(lambda each: jnp.zeros_like(each.result[0]), seen)

    def outputs(taps: Any) -> tuple[Array, Any]:
        return _walk(block, x, _map(lambda *pair: pair, sites, taps))

    # Unequal weights, because equal ones would hide a tie between two active values.
    (_, gaps), pullback = jax.vjp(outputs, taps)
    ripple, none = 1 + noise(1, scales.shape, x.dtype) / 2, jax.tree.map(jnp.zeros_like, gaps)
    (weights,) = pullback((scales * ripple, none))

    def tip(site: Site, weight: Array, zeros: Array) -> Array:
        return zeros + (site.zero & site.bends(weight)) if isinstance(site, Root) else zeros

    (feeds,) = pullback((0 * scales, _map(tip, sites, weights, none)))

    def real(site: Site, weight: Array, feed: Array) -> Site:
        kept = site.bends(feed if isinstance(site, Factor) else weight)
        return dataclasses.replace(site, scales=jnp.where(kept, site.scales, 0))

    return Face(_map(real, sites, weights, feeds), scales, reach)


def first_duals(block: Any, x: Array, face: Face, multipliers: Array) -> Array:
    """For `equations`. Those of the ties are left to Newton's method."""
    count = jax.eval_shape(functools.partial(face.equations, block), x).size
    return jnp.pad(divide(multipliers, jnp.abs(face.scales)), (0, count - block.size))


def push(block: Any, x: Array, face: Face, duals: Array) -> tuple[Array, Array]:
    """The weighted sum of the equations' gradients, and the equations."""
    equations, pullback = jax.vjp(functools.partial(face.equations, block), x)
    return pullback(duals)[0], equations


def _active_scales(block: Curved, levels: Nearby, multipliers: Array) -> Array:
    """An equality is active even with no multiplier, and so is a value such as `abs(u) <= 0`."""
    here, slopes = levels.here, levels.slope(levels.there - levels.here)
    lower = -jnp.inf if block.lower is None else block.lower
    touches = levels.ties(here - block.upper, slopes, jnp.abs(here))
    pinned = (lower == block.upper) | (touches & (levels.there > here).all(0))
    scales = jnp.where((multipliers != 0) | pinned, divide(1, slopes), 0)
    return jnp.where(lower - here > here - block.upper, -scales, scales)


def _walk(block: Any, x: Array, given: Any = None) -> tuple[Array, list[Any]]:
    trace, others = block.function.trace, block.function.inputs
    roots = jaxprs.primitives(trace.jaxpr) & ROOTS or "complex" in str(jaxprs.dtypes(trace.jaxpr))
    walk, moving = Walk(bool(roots), given), trace.arranged(True, [False] * len(others))
    (levels,) = walk.run(trace.jaxpr, trace.arranged(x, others), moving)
    if levels is None:
        raise Unknown
    return levels, walk.found


def _map(function: Any, tree: Any, *others: Any) -> Any:
    return jax.tree.map(function, tree, *others, is_leaf=lambda node: isinstance(node, Site | Seen))


def _scaled(scales: Array, gaps: Array) -> Array:
    return scales * jnp.where(scales == 0, 0, gaps)
