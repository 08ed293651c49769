"""Steps around points where a value or a derivative is not finite.

A start like that is first nudged, in case it lies on a kink or on the edge of a domain. After that,
while some sound constraint is violated, the method works on those: that is how a bound leads into
another function's domain. Otherwise the point is moved back towards the last sound one, or nudged
if there is none. A cut taken at any point is valid, so none of this loses anything.

A search for the nearest point comes back to the same place until a cut removes it, and a cut from
the very edge of a domain removes almost nothing. So it goes halfway back to its *best* sound point.
If the violation is higher there, convexity makes the cut remove that place. If not, that is the
new best point, and the next attempt gets closer.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import epsilon, largest, noise, rounding
from cfpjax._src.methods.base import Finding, Method, Move, scalar
from cfpjax._src.problem.problem import Point, Problem

_MOST_ATTEMPTS = 64
_GENTLE_RETREATS = 3
_NUDGES = 24


class Detour(NamedTuple):
    anchor: Array
    """The last or the best point at which everything was finite, if `anchored`."""
    violation: Array
    """That of the anchor, and infinite until there is one."""
    scouting: Array
    """Whether the start has yet to be found sound, or to be nudged in vain."""
    target: Array
    """The point that the attempts are trying to stand in for."""
    attempts: Array
    broken: Array
    """1 for each value that was not finite at `target`."""

    @classmethod
    def fresh(cls, problem: Problem, x: Array) -> "Detour":
        broken = jnp.zeros(problem.shape.rows, x.dtype)
        violation = jnp.full((), jnp.inf, x.dtype)
        return cls(x, violation, jnp.array(True), x, jnp.int32(0), broken)

    @property
    def anchored(self) -> Array:
        return self.violation < jnp.inf

    @property
    def exhausted(self) -> Array:
        return self.attempts > _MOST_ATTEMPTS


def guarded_step(
    method: Method,
    problem: Problem,
    point: Point,
    memory: Any,
    margin: Array,
    detour: Detour,
    solved: Array,
) -> tuple[Move, Detour, Array]:
    """The method's step, or an attempt at a better point to take it from, and which it was."""
    x, first = point.x, detour.attempts == 0
    finite = jnp.isfinite(x).all()
    # A retreat that ends back at the anchor has found nothing.
    sound = finite & ~point.broken.any() & (first | ~detour.anchored | (x != detour.anchor).any())
    usable = sound | (finite & first & ~detour.scouting & (point.values > problem.tol).any())
    anchors = sound
    if method._optimizes and "curved" in problem.shape.kinds:
        anchors &= point.violation <= jnp.maximum(detour.violation, problem.tol)
        usable &= anchors | ~_is_cornered(detour, x)
    in_vain = detour.scouting & ~sound & (detour.attempts == _MOST_ATTEMPTS)
    culprits = jnp.where(point.undefined.any(), point.undefined, point.broken)
    detour = Detour(
        anchor=jnp.where(anchors, x, detour.anchor),
        violation=jnp.where(anchors, point.violation, detour.violation),
        scouting=detour.scouting & ~sound & ~in_vain,
        target=jnp.where(first, x, detour.target),
        attempts=jnp.where(usable | in_vain, 0, detour.attempts + 1),
        broken=jnp.where(first & finite, culprits, detour.broken),
    )

    def uniform(move: Move) -> Move:
        return move._replace(
            step_size=scalar(move.step_size, x),
            evaluations=jnp.int32(move.evaluations),
            stuck=jnp.asarray(move.stuck),
            busy=jnp.asarray(move.busy),
            finding=move.finding or Finding.nothing(problem),
        )

    def step() -> Move:
        return uniform(method._step(problem, point, memory, margin))

    def attempt() -> Move:
        parts = [block.evaluate(x) for block in problem.blocks]
        slopes = sum((pull(jnp.zeros_like(values)) for values, pull in parts), 0 * x)
        blamed = ~jnp.isfinite(slopes)
        back = (x + detour.anchor) / 2 if method._optimizes else _retreat(detour, x, blamed)
        rise = sum((pull((values == jnp.inf).astype(x.dtype)) for values, pull in parts), 0 * x)
        overflows = (problem.join([values for values, _ in parts]) == jnp.inf).any()
        escapes = overflows & ~detour.scouting & (detour.attempts > _NUDGES)
        near = jnp.where(
            escapes, _escape(detour, x, rise), _nudge(detour, blamed, method._optimizes)
        )
        y = jnp.where(detour.anchored, back, near)
        return uniform(Move(jnp.where(in_vain, detour.target, y), memory, jnp.nan))

    return lax.cond(usable & ~solved, step, attempt), detour, usable


def _is_cornered(detour: Detour, x: Array) -> Array:
    """Whether the last step came back to `x`, far from the anchor. So it does beside a pole."""
    scale = jnp.maximum(largest(x), largest(detour.anchor))
    same = largest(x - detour.target) <= rounding(x) * scale
    far = largest(x - detour.anchor) > epsilon(x) ** 0.5 * scale
    return detour.anchored & (detour.attempts == 0) & same & far


def _retreat(detour: Detour, last: Array, blamed: Array) -> Array:
    """Shorten the step: barely at first, which is enough on an edge or a kink, then ever faster.

    If the trouble can be pinned on some coordinates, only they go back. Otherwise one coordinate at
    the edge of its domain would hold all the others still.
    """
    attempts = detour.attempts.astype(last.dtype)
    gentle = 1 - epsilon(last) ** (0.5 / attempts)
    share = jnp.where(attempts <= _GENTLE_RETREATS, gentle, 0.5 ** (attempts - _GENTLE_RETREATS))
    step = last - detour.anchor
    shorter = detour.anchor + share * jnp.where(jnp.isfinite(step), step, 0)
    blamed &= step != 0
    return jnp.where(blamed | ~blamed.any(), shorter, last)


def _escape(detour: Detour, last: Array, rise: Array) -> Array:
    """Out of an overflow: ever faster down its slope, or failing that towards the origin."""
    signs = jnp.where(jnp.isinf(rise), jnp.sign(rise), 0)
    length = 2 ** (detour.attempts - _NUDGES).astype(last.dtype)
    return jnp.where(signs.any() & ~jnp.isnan(rise).any(), last - length * signs, last / 2)


def _nudge(detour: Detour, blamed: Array, longest_first: bool) -> Array:
    """A point near the target. On the edge of a domain only some nudges are inside.

    They go up, then up except where the last one had no derivative, then down, then at random,
    and repeat with lengths between very short and a thousandth of the point's scale.
    """
    target, (rounds, kind) = detour.target, divmod(detour.attempts - 1, 4)
    ripple = noise(detour.attempts, target.shape, target.dtype)
    up = 1 + ripple / 2
    direction = jnp.select(
        [kind == 0, kind == 1, kind == 2],
        [up, jnp.where(blamed, -up, up), -up],
        ripple,
    )
    shortest, progress = epsilon(target) ** 0.6, 4 * rounds.astype(target.dtype) / _MOST_ATTEMPTS
    progress = 1 - progress if longest_first else progress
    length = shortest * (1e-3 / shortest) ** progress * jnp.maximum(largest(target), 1)
    return target + length * direction
