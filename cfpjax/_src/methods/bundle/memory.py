"""The last few cuts and their aggregate, and the projection onto them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, epsilon, norm, plain_norm, select
from cfpjax._src.problem.problem import Problem
from cfpjax._src.qp.gram_qp import solve_few, solve_gram
from cfpjax._src.qp.polyhedron import Polyhedron, project_origin
from cfpjax._src.tolerances import Tolerances
from cfpjax._src.verify.infeasible import Finding, Minorants, check_certificate

FEW = 3
"""Up to this many cuts are kept in order and projected onto in closed form. More form a ring."""


class RecentCuts(NamedTuple):
    """`excess + normals @ (y - x) <= 0`. Slot 0 aggregates the cuts that were pushed out."""

    normals: Array
    excess: Array
    sources: Array | None
    """In a careful stage, the weights on the constraint values that make up each cut."""
    noise: Array | None
    gram: Array | None = None
    """In a ring, the products of the normals with each other."""

    def slot(self, age: Array) -> Array | int:
        """Where the cut of this age lies, while it is the newest."""
        ring = len(self.excess) - 1
        return ring if ring < FEW else 1 + age % ring

    def remember(self, new: "RecentCuts", slot: Array | int, multipliers: Array) -> "RecentCuts":
        """Put `new` in `slot`, and fold the oldest cut into the aggregate.

        With the last multipliers as its weights, the fold leaves the last projection unchanged.
        """
        oldest = 1 if len(multipliers) <= FEW else slot
        kept, leaving = multipliers[0], multipliers[oldest]
        inverse = divide(1, plain_norm(kept * self.normals[0] + leaving * self.normals[oldest]))

        def update(old: Array, entry: Array) -> Array:
            aggregate = (kept * inverse) * old[0] + (leaving * inverse) * old[oldest]
            if len(old) <= FEW:
                return jnp.concatenate([aggregate[None], old[2:], entry[None]])
            old = lax.dynamic_update_index_in_dim(old, aggregate, 0, 0)
            return lax.dynamic_update_index_in_dim(old, entry, slot, 0)

        cuts: RecentCuts = jax.tree.map(update, self._replace(gram=None), new)
        if self.gram is None:
            return cuts
        gram, index = self.gram, jnp.arange(len(self.gram))
        for changed, normal in ((0, cuts.normals[0]), (slot, new.normals)):
            products, here = dot(cuts.normals, normal), index == changed
            gram = jnp.where(here[None], products[:, None], gram)
            gram = jnp.where(here[:, None], products[None], gram)
        return cuts._replace(gram=gram)

    def forget(self, condition: Array) -> "RecentCuts":
        return jax.tree.map(lambda part: jnp.where(condition, 0, part), self)

    def moved(self, x: Array, shift: Array) -> "RecentCuts":
        """The same cuts about `x + shift`."""
        cuts = self._replace(excess=self.excess + dot(self.normals, shift))
        if self.noise is None:
            return cuts
        noise = jnp.maximum(self.noise, 4 * epsilon(x) * norm(x)) + 4 * epsilon(x) * norm(shift)
        return cuts._replace(noise=noise)

    def minorants(self, x: Array) -> Minorants:
        sources, noise = self.sources, self.noise
        assert sources is not None and noise is not None
        return Minorants(x, self.normals, self.excess, noise, lambda values: dot(sources, values))


def project(cuts: RecentCuts, slot: Array | int, margin: Array) -> tuple[Array, Array, Array]:
    """The multipliers, the shift onto the cuts, and whether the cuts may contradict each other.

    The shift is the exact projection onto the weighted sum of the cuts. That sum is a valid cut
    for any multipliers, so an error in the small QP costs speed and nothing else.
    """
    normals, newest = cuts.normals, jnp.arange(len(cuts.excess)) == slot
    depth = cuts.excess[slot] + margin
    excess = jnp.where(newest, depth, cuts.excess) * divide(1, depth)
    multipliers = solve_few(normals, excess) if cuts.gram is None else solve_gram(cuts.gram, excess)
    multipliers *= divide(1, multipliers.sum())
    combined = dot(multipliers, normals)
    squared, gap = dot(combined, combined), dot(multipliers, excess)
    suspect = squared <= Tolerances.of(squared).ridge
    # The sum must cut about as deep as the newest cut alone.
    sound = (gap > 0) & (gap**2 >= squared / 2) & ~suspect
    shift = -depth * jnp.where(sound, divide(gap, squared) * combined, normals[slot])
    return jnp.where(sound, multipliers, newest), shift, suspect


def project_exactly(
    problem: Problem, x: Array, cuts: RecentCuts, multipliers: Array, shift: Array
) -> tuple[Array, Array, Finding, Array, Array]:
    """Settle a suspected contradiction on the normals themselves, which a Gram matrix cannot.

    Returns better multipliers and a better shift if there are any, and the certificate's check.
    """
    minorants = cuts.minorants(x)
    noise = minorants.noise + 4 * epsilon(x) * dot(jnp.abs(cuts.normals), jnp.abs(x))
    lower = jnp.full_like(noise, -jnp.inf)
    projected = project_origin(Polyhedron(cuts.normals, lower, -cuts.excess, noise))
    weights = jnp.zeros_like(noise).at[projected.rows].add(projected.weights)
    ray = jnp.where(projected.empty, weights, 0)
    multipliers, shift = select(projected.solved, (weights, projected.point), (multipliers, shift))
    return multipliers, shift, *check_certificate(problem, minorants._replace(noise=noise), ray)
