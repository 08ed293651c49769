"""The face of a function whose kinks are not at known sites, from its gradients alone.

The cuts that found the point do not describe the face, because they can be far fewer than its
normals. So we probe: a probe is the gradient of a random sum of the active values, a small random
step away. Such gradients span the normals, and the same sums are smooth equations for the face.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import dot, epsilon, noise, norm
from cfpjax._src.nearest.duals import most_normals
from cfpjax._src.problem.problem import Problem

_MOST_MISSES = 12


class Kinks(NamedTuple):
    """The probes that each gave a new normal."""

    found: Array
    """Whether there is any kink. If not, `scales` and `basis` are zero."""
    complete: Array
    """Whether there was room for every normal."""
    scales: Array
    """One over the gradient norm of each active value."""
    seeds: Array
    """For each probe, the seed of its weights."""
    offsets: Array
    basis: Array
    """Orthonormal normals, with a zero row for each unused slot."""
    mixing: Array
    """Turns the probes' gradients into `basis`."""
    error: Array
    """About how far curvature has tilted `basis`."""

    def equations(self, problem: Problem, x: Array) -> tuple[Array, Array]:
        """Levels that stay constant while `x` stays on the face, and their gradients."""

        def probe(seed: Array, offset: Array) -> tuple[Array, Array]:
            return _probe(problem, self.scales, seed, x, offset)[:2]

        def measure() -> tuple[Array, Array]:
            values, gradients = jax.vmap(probe)(self.seeds, self.offsets)
            return dot(self.mixing, values), dot(self.mixing, gradients)

        none = jnp.zeros_like(self.mixing[0]), jnp.zeros_like(self.basis)
        return lax.cond(_in_any_member(self.found), measure, lambda: none)

    def along(self, vector: Array) -> Array:
        """The part of a vector that is tangent to the face."""
        return vector - dot(dot(self.basis, vector), self.basis)


class _Search(NamedTuple):
    kinks: Kinks
    first: Array
    """The first probe's gradient. Until another differs from it, the weights stay the same."""
    rank: Array
    misses: Array
    tries: Array


def find_kinks(problem: Problem, x: Array, active: Array, reach: Array) -> Kinks:
    """The kinks within `reach` of `x`, of the values that are `active`."""
    slots, eps = min(x.size, most_normals(x.size)), epsilon(x)
    base = reach * noise(0, x.shape, x.dtype)
    norms = problem.row_norms(x + base)
    scales = jnp.where(active, jnp.where(norms > 0, 1 / norms, 1), 0)

    def probe(search: _Search) -> _Search:
        kinks, first, rank, misses, tries = search
        seed = jnp.where(kinks.found, tries, 0)
        offset = reach * noise((tries + 1) // 2, x.shape, x.dtype)
        # It goes mostly where no normal is known, but a little across those, to end clear of them.
        offset = 0.1 * offset + 0.9 * kinks.along(offset)
        offset = jnp.where(tries % 2 == 0, offset, -offset)
        _, gradient, bend = _probe(problem, scales, seed, x, offset)
        first = jnp.where(tries == 0, gradient, first)
        blur = eps**0.4 * jnp.maximum(norm(first), norm(gradient)) + norm(bend)
        fresh = kinks.along(kinks.along(gradient))
        # A faint normal would magnify the errors of all later ones, so it must wait its turn.
        wanted = norm(gradient) * 0.5 ** (2 + misses).astype(x.dtype)
        new = norm(fresh) > jnp.maximum(blur, jnp.where(misses < _MOST_MISSES // 2, wanted, 0))
        here = new & (jnp.arange(slots) == rank)
        row = here - dot(dot(kinks.basis, gradient), kinks.mixing)
        tilt = jnp.where(new, norm(row) / norm(fresh) * norm(bend) ** 2 / norm(gradient), 0)
        kinks = kinks._replace(
            found=kinks.found | (norm(gradient - first) > blur),
            complete=rank + new <= slots,
            seeds=jnp.where(here, seed, kinks.seeds),
            offsets=jnp.where(here[:, None], offset, kinks.offsets),
            basis=jnp.where(here[:, None], fresh / norm(fresh), kinks.basis),
            mixing=jnp.where(here[:, None], row / norm(fresh), kinks.mixing),
            error=jnp.maximum(kinks.error, tilt),
        )
        return _Search(kinks, first, rank + new, jnp.where(new, 0, misses + 1), tries + 1)

    kinks = Kinks(
        found=jnp.array(False),
        complete=jnp.array(True),
        scales=scales,
        seeds=jnp.zeros(slots, jnp.int32),
        offsets=jnp.tile(base, (slots, 1)),
        basis=jnp.zeros((slots, x.size), x.dtype),
        mixing=jnp.zeros((slots, slots), x.dtype),
        error=jnp.zeros_like(reach),
    )
    kinks = lax.while_loop(
        lambda search: active.any() & search.kinks.complete & (search.misses <= _MOST_MISSES),
        probe,
        _Search(kinks, jnp.zeros_like(x), *[jnp.int32(0)] * 3),
    ).kinks
    return kinks._replace(scales=kinks.found * scales, basis=kinks.found * kinks.basis)


def _probe(
    problem: Problem, scales: Array, seed: Array, x: Array, offset: Array
) -> tuple[Array, Array, Array]:
    """A random sum and its gradient, and how much that gradient changes over the offset.

    Both are extrapolated back to `x`, so that curvature does not pass for a kink.
    """
    (value, gradient), (rise, bend) = jax.jvp(
        lambda y: _random_sum(problem, scales, seed, y), (x + offset,), (offset,)
    )
    return value - rise, gradient - bend, bend


def _random_sum(problem: Problem, scales: Array, seed: Array, y: Array) -> tuple[Array, Array]:
    """A sum of the scaled values, and its gradient. Equal weights would hide a tie in a sort."""
    ripple = noise(seed, scales.shape, y.dtype)
    weights = problem.split(scales * (ripple + jnp.sign(ripple)))
    value, gradient = jnp.zeros((), y.dtype), jnp.zeros_like(y)
    for block, own in zip(problem.blocks, weights, strict=True):
        values, pullback = block.evaluate(jnp.where(own.any(), y, lax.stop_gradient(y)))
        value += dot(own, jnp.where(own == 0, 0, values))
        gradient += jnp.where(own.any(), pullback(own), 0)
    return value, gradient


@jax.custom_batching.custom_vmap
def _in_any_member(flag: Array) -> Array:
    """One flag for a whole `vmap`, so that a `cond` on it can still skip its work."""
    return flag


@_in_any_member.def_vmap
def _(members: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return _in_any_member(flag.any()), False
