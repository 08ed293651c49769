"""The first-order method: weighted cuts, a short memory of them, and a search for long steps."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, epsilon, largest, norm, plain_norm, select
from cfpjax._src.linalg.gram_qp import ridge, solve_few, solve_gram
from cfpjax._src.linalg.polyhedron import Polyhedron, project_origin
from cfpjax._src.methods.base import Finding, Method, Move, Stage, scalar
from cfpjax._src.methods.certificate import Evidence, examine, review
from cfpjax._src.methods.search import Search, long_step
from cfpjax._src.methods.weights import refreshed_scales
from cfpjax._src.node import Scalar, check_between, check_count, static
from cfpjax._src.problem.problem import Point, Problem, Shape

_FEW = 3  # Up to this many cuts are kept in order of age, and projected onto in closed form.
_DILATION = 0.5**0.5  # The factor by which one zigzag shrinks steps across it.


class _Cuts(NamedTuple):
    """`excess + normals @ (y - x) <= 0`. Slot 0 aggregates the cuts that were pushed out."""

    normals: Array
    excess: Array
    sources: Array | None
    """In a careful stage, the weights on the constraint values that make up each cut."""
    noise: Array | None


class _Memory(NamedTuple):
    cuts: _Cuts
    multipliers: Array
    scales: Array
    search: Search
    metric: Array | None
    """If present, the cuts live in the variables `z`, where `x = z @ metric`."""
    x: Array | None
    """In a careful stage, the point that `excess` refers to: the loop may have moved since."""
    age: Array


class Bundle(Method):
    """Project onto the last few cuts, and search along the step for a longer one.

    Each step takes one reverse pass, which gives one cut for all the violated values, each
    weighted by its gradient's norm. No Jacobian is formed, so it suits problems of any size.

    Args:
        memory: How many cuts to project onto, at least 2. By default it is chosen from the shapes.
        gamma: The first trial step of the search. Trials end below 2.
        shrink: The factor between trials, strictly between 0 and 1.
        omega: The step taken when the search finds nothing, strictly between 0 and 2.
    """

    memory: int | None = static(default=None)
    gamma: Scalar = 4.5
    shrink: Scalar = 0.5
    omega: Scalar = 1.3

    def __post_init__(self) -> None:
        self._set(
            memory=None if self.memory is None else check_count("memory", self.memory, 2),
            gamma=check_between("gamma", self.gamma, 0, math.inf),
            shrink=check_between("shrink", self.shrink, 0, 1),
            omega=check_between("omega", self.omega, 0, 2),
        )

    def _stages(self, shape: Shape) -> tuple[Stage, ...]:
        return Stage(self, careful=False, patience=1000), Stage(self, careful=True)

    def _slots(self, shape: Shape, careful: bool) -> int:
        if self.memory is not None:
            return self.memory
        if not careful and (shape.unknowns <= 16 or _affords_metric(shape)):
            return _FEW
        # The cuts should cost less than the constraints do.
        return min(16, max(4, shape.cost // (8 * shape.unknowns), 2**14 // shape.unknowns))

    def _footprint(self, shape: Shape) -> int:
        metric = shape.unknowns**2 * _affords_metric(shape)
        return (self._slots(shape, False) + 4) * shape.unknowns + 4 * shape.rows + metric

    def _init(self, problem: Problem, x: Array) -> _Memory:
        shape, careful = problem.shape, problem.careful
        slots = self._slots(shape, careful)
        zeros = jnp.zeros(slots, x.dtype)
        cuts = _Cuts(
            normals=jnp.zeros((slots, x.size), x.dtype),
            excess=zeros,
            sources=jnp.zeros((slots, shape.rows), x.dtype) if careful else None,
            noise=zeros if careful else None,
        )
        return _Memory(
            cuts=cuts,
            multipliers=zeros,
            scales=refreshed_scales(problem, x),
            search=Search.fresh(x),
            metric=jnp.eye(x.size, dtype=x.dtype)
            if _affords_metric(shape) and not careful
            else None,
            x=x if careful else None,
            age=jnp.int32(0),
        )

    def _step(self, problem: Problem, point: Point, memory: _Memory, margin: Array) -> Move:
        x, cuts, metric = point.x, memory.cuts, memory.metric
        if problem.careful:
            cuts, seen = _reviewed(problem, point, memory)
        scales = refreshed_scales(problem, x, memory.scales, memory.age)

        distances = jnp.maximum(point.values, 0) * scales
        farthest = largest(distances)
        shares = distances * divide(1, farthest)
        gradient = point.gradient(shares * scales)
        gradient = gradient if metric is None else dot(metric, gradient)
        inverse = divide(1, norm(gradient) if problem.careful else plain_norm(gradient))
        # A cut with no normal keeps its excess: it says that no point is feasible.
        inverse = jnp.where(inverse == 0, 1, inverse)
        new = _Cuts(
            normals=gradient * inverse,
            excess=dot(shares, distances) * inverse,
            sources=shares * scales * inverse if problem.careful else None,
            noise=epsilon(x) * farthest if problem.careful else None,
        )
        ring = len(cuts.excess) - 1
        slot = ring if ring < _FEW else 1 + memory.age % ring
        previous = cuts.normals[ring if ring < _FEW else 1 + (memory.age - 1) % ring]
        cuts = _remember(cuts, memory.multipliers, new, slot)
        if metric is not None:
            cuts, metric = _dilate(cuts, metric, previous, new.normals)

        multipliers, shift, suspect = _project(cuts, slot, margin)
        if problem.careful:
            multipliers, shift, finding, escape, probes = lax.cond(
                suspect,
                lambda: _project_exactly(problem, x, cuts, multipliers, shift),
                lambda: (multipliers, shift, Finding.nothing(problem), x, jnp.int32(0)),
            )
        direction = shift if metric is None else dot(shift, metric)

        step_size, search, trials = scalar(self.omega, x), memory.search, jnp.int32(0)
        if problem.shape.curved_rows:
            step_size, search, trials = long_step(
                lambda size: jnp.max(problem.values(x + size * direction) * scales),
                jnp.where(point.violation <= problem.tol, 0, farthest),
                search,
                scalar(self.gamma, x),
                scalar(self.shrink, x),
                step_size,
            )
        moved = x + step_size * direction
        memory = _Memory(cuts, multipliers, scales, search, metric, None, memory.age + 1)
        if not problem.careful:
            cuts = cuts._replace(excess=cuts.excess + step_size * dot(cuts.normals, shift))
            return Move(moved, memory._replace(cuts=cuts), step_size, trials, stuck=suspect)
        return Move(
            jnp.where(finding.nonconvex, escape, moved),
            memory._replace(cuts=_forget(finding.nonconvex, cuts), x=x),
            step_size,
            trials + probes,
            finding=select(seen.nonconvex, seen, finding),
        )


def _affords_metric(shape: Shape) -> bool:
    """Whether an `n` by `n` matrix is cheap beside the constraints. Tiny problems gain little."""
    return 16 < shape.unknowns <= 1024 and 16 * shape.unknowns**2 <= max(shape.cost, 2**16)


def _remember(cuts: _Cuts, multipliers: Array, new: _Cuts, slot: Array | int) -> _Cuts:
    """Put `new` in `slot`, and fold the oldest cut into the aggregate.

    With the last multipliers as its weights, the fold leaves the last projection unchanged.
    """
    oldest = 1 if len(multipliers) <= _FEW else slot
    kept, leaving = multipliers[0], multipliers[oldest]
    inverse = divide(1, plain_norm(kept * cuts.normals[0] + leaving * cuts.normals[oldest]))

    def update(old: Array | None, entry: Array | None) -> Array | None:
        if old is None or entry is None:
            return None
        aggregate = (kept * inverse) * old[0] + (leaving * inverse) * old[oldest]
        if len(old) <= _FEW:
            return jnp.concatenate([aggregate[None], old[2:], entry[None]])
        old = lax.dynamic_update_index_in_dim(old, aggregate, 0, 0)
        return lax.dynamic_update_index_in_dim(old, entry, slot, 0)

    return _Cuts(*map(update, cuts, new))  # type: ignore[arg-type]


def _dilate(cuts: _Cuts, metric: Array, previous: Array, newest: Array) -> tuple[_Cuts, Array]:
    """Where two cuts in a row oppose each other, open the angle between them (Shor's dilation)."""
    axis = newest - previous
    pull = jnp.where(dot(newest, previous) < 0, divide(1 - _DILATION, dot(axis, axis)), 0) * axis
    normals = cuts.normals - jnp.outer(dot(cuts.normals, axis), pull)
    inverse = divide(1, plain_norm(normals))
    cuts = cuts._replace(normals=normals * inverse[:, None], excess=cuts.excess * inverse)
    return cuts, metric - jnp.outer(pull, dot(axis, metric))


def _project(cuts: _Cuts, slot: Array | int, margin: Array) -> tuple[Array, Array, Array]:
    """The multipliers, the shift onto the cuts, and whether the cuts may contradict each other.

    The shift is the exact projection onto the weighted sum of the cuts. That sum is a valid cut
    for any multipliers, so an error in the small QP costs speed and nothing else.
    """
    normals = cuts.normals
    depth = cuts.excess[slot] + margin
    excess = jnp.where(jnp.arange(len(normals)) == slot, depth, cuts.excess) * divide(1, depth)
    if len(normals) <= _FEW:
        multipliers = solve_few(normals, excess)
    else:
        multipliers = solve_gram(dot(normals, normals.T), excess)
    multipliers *= divide(1, multipliers.sum())
    combined = dot(multipliers, normals)
    squared, gap = dot(combined, combined), dot(multipliers, excess)
    suspect = squared <= ridge(squared)
    # The sum must cut at least as deep as the newest cut alone.
    sound = (gap > 0) & (gap**2 >= squared / 2) & ~suspect
    shift = -depth * jnp.where(sound, divide(gap, squared) * combined, normals[slot])
    return jnp.where(sound, multipliers, jnp.arange(len(normals)) == slot), shift, suspect


def _evidence(cuts: _Cuts, x: Array) -> Evidence:
    sources, noise = cuts.sources, cuts.noise
    assert sources is not None and noise is not None
    return Evidence(x, cuts.normals, cuts.excess, noise, lambda values: dot(sources, values))


def _forget(condition: Array, cuts: _Cuts) -> _Cuts:
    return _Cuts(*(part if part is None else jnp.where(condition, 0, part) for part in cuts))  # type: ignore[arg-type]


def _reviewed(problem: Problem, point: Point, memory: _Memory) -> tuple[_Cuts, Finding]:
    """Bring the cuts to the current point, and drop them all if one proves to be invalid."""
    cuts = memory.cuts
    assert memory.x is not None and cuts.noise is not None
    shift = point.x - memory.x
    cuts = cuts._replace(
        excess=cuts.excess + dot(cuts.normals, shift),
        noise=jnp.maximum(cuts.noise, 4 * epsilon(shift) * norm(memory.x))
        + 4 * epsilon(shift) * norm(shift),
    )
    seen = review(problem, _evidence(cuts, point.x), point.values)
    return _forget(seen.nonconvex, cuts), seen


def _project_exactly(
    problem: Problem, x: Array, cuts: _Cuts, multipliers: Array, shift: Array
) -> tuple[Array, Array, Finding, Array, Array]:
    """Settle a suspected contradiction on the normals themselves, which a Gram matrix cannot."""
    evidence = _evidence(cuts, x)
    noise = evidence.noise + 4 * epsilon(x) * dot(jnp.abs(cuts.normals), jnp.abs(x))
    lower = jnp.full_like(noise, -jnp.inf)
    projected = project_origin(Polyhedron(cuts.normals, lower, -cuts.excess, noise))
    weights = jnp.zeros_like(noise).at[projected.rows].add(projected.weights)
    ray = jnp.where(projected.empty, weights, 0)
    step = select(projected.solved, (weights, projected.point), (multipliers, shift))
    return *step, *examine(problem, evidence._replace(noise=noise), ray)
