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

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import epsilon, largest, noise
from cfpjax._src.methods.base import Best, Method, Move, checked_step, scalar
from cfpjax._src.problem.problem import Point, Problem
from cfpjax._src.tolerances import Tolerances
from cfpjax._src.verify.infeasible import Finding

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


class _Memory(NamedTuple):
    inner: Any
    detour: Detour


class Guarded(Method):
    """Any method, taking its steps only from points that are sound."""

    method: Method

    def init(self, point: Point) -> _Memory:
        return _Memory(self.method.init(point), Detour.fresh(point.problem, point.x))

    def step(self, point: Point, memory: _Memory) -> Move:
        """The method's step, or an attempt at a better point to take it from."""
        problem, patient = point.problem, self.method._comes_back()
        detour, usable, in_vain = _review(
            memory.detour, point, patient and "curved" in problem.shape.kinds
        )

        def uniform(move: Move) -> Move:
            return move._replace(
                step_size=scalar(move.step_size, point.x),
                evaluations=jnp.int32(move.evaluations),
                stuck=jnp.asarray(move.stuck),
                busy=jnp.asarray(move.busy),
                counts=usable,
                finding=move.finding or Finding.nothing(problem),
            )

        def attempt() -> Move:
            y = jnp.where(in_vain, detour.target, _attempt(detour, point, patient))
            lost = Finding.nothing(problem)._replace(
                nonfinite=detour.attempts > _MOST_ATTEMPTS, conflict=detour.broken
            )
            return uniform(Move(y, memory.inner, jnp.nan, finding=lost))

        def step() -> Move:
            return uniform(checked_step(self.method, point, memory.inner))

        move = lax.cond(usable & jnp.logical_not(point.solved), step, attempt)
        return move._replace(memory=_Memory(move.memory, detour))

    def _evaluate(self, problem: Problem, x: Array) -> Point:
        return self.method._evaluate(dataclasses.replace(problem, careful=True), x)

    def _judge(
        self, point: Point, memory: _Memory, best: Best, first: Array
    ) -> tuple[Array, Array, Array]:
        return self.method._judge(point, memory.inner, best, first)

    def _will_do(self, problem: Problem, best: Best) -> Array | bool:
        return self.method._will_do(problem, best)


def _review(detour: Detour, point: Point, keeps_best: bool) -> tuple[Detour, Array, Array]:
    """The detour after this point, whether to step from it, and whether scouting was in vain."""
    tol = point.problem.tol
    x, first = point.x, detour.attempts == 0
    finite = jnp.isfinite(x).all()
    # A retreat that ends back at the anchor has found nothing.
    sound = finite & ~point.broken.any() & (first | ~detour.anchored | (x != detour.anchor).any())
    usable = sound | (finite & first & ~detour.scouting & (point.values > tol).any())
    anchors = sound
    if keeps_best:
        anchors &= point.violation <= jnp.maximum(detour.violation, tol)
        usable &= anchors | ~_is_cornered(detour, x)
    in_vain = detour.scouting & ~sound & (detour.attempts == _MOST_ATTEMPTS)
    undefined = ~(point.raw < jnp.inf)
    culprits = jnp.where(undefined.any(), undefined, point.broken)
    detour = Detour(
        anchor=jnp.where(anchors, x, detour.anchor),
        violation=jnp.where(anchors, point.violation, detour.violation),
        scouting=detour.scouting & ~sound & ~in_vain,
        target=jnp.where(first, x, detour.target),
        attempts=jnp.where(usable | in_vain, 0, detour.attempts + 1),
        broken=jnp.where(first & finite, culprits, detour.broken),
    )
    return detour, usable, in_vain


def _attempt(detour: Detour, point: Point, patient: bool) -> Array:
    x, problem = point.x, point.problem
    parts = [block.evaluate(x) for block in problem.blocks]
    blamed = ~jnp.isfinite(sum((pull(jnp.zeros_like(values)) for values, pull in parts), 0 * x))
    back = (x + detour.anchor) / 2 if patient else _retreat(detour, x, blamed)
    rise = sum((pull((values == jnp.inf).astype(x.dtype)) for values, pull in parts), 0 * x)
    overflows = (problem.join([values for values, _ in parts]) == jnp.inf).any()
    escapes = overflows & ~detour.scouting & (detour.attempts > _NUDGES)
    near = jnp.where(escapes, _escape(detour, x, rise), _nudge(detour, blamed, patient))
    return jnp.where(detour.anchored, back, near)


def _is_cornered(detour: Detour, x: Array) -> Array:
    """Whether the last step came back to `x`, far from the anchor. So it does beside a pole."""
    scale = jnp.maximum(largest(x), largest(detour.anchor))
    same = largest(x - detour.target) <= Tolerances.of(x).rounding * scale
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
    shortest = Tolerances.of(target).shortest_nudge
    progress = 4 * rounds.astype(target.dtype) / _MOST_ATTEMPTS
    progress = 1 - progress if longest_first else progress
    length = shortest * (1e-3 / shortest) ** progress * jnp.maximum(largest(target), 1)
    return target + length * direction
