"""Many points onto one polyhedron: ADMM, whose one factorisation serves the whole batch.

It is over-relaxed Douglas-Rachford splitting of `|x - p|**2 / 2` and `lower <= A x <= upper`.
Under `vmap`, an iteration is a single matrix product. A member that has not converged after a few
hundred of them is left to the exact method, so nothing here needs tuning to be right.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, largest, norm
from cfpjax._src.linalg.count import count
from cfpjax._src.optimum.duals import accuracy
from cfpjax._src.problem.problem import Problem

_PENALTY = 2.0  # For rows of unit length.
_RELAXATION = 1.75
_ROUND = 8  # Iterations between two looks at the residual.
_MOST_ROUNDS = 40


def project_polyhedron(
    problem: Problem, max_steps: Array, axis: str | None
) -> tuple[Array, Array, Array, Array]:
    """The point, its duals, whether it converged, and the number of rounds."""
    point = problem.start
    matrix, lower, upper = problem.linearize(jnp.zeros_like(point))
    lengths = norm(matrix)
    scales = jnp.where(lengths > 0, divide(1, lengths), 1)
    matrix, lower, upper = matrix * scales[:, None], lower * scales, upper * scales
    rows, size = matrix.shape

    # The minimiser of |x - point|^2 + penalty |A x - w|^2 has A x = free + pull(w - free).
    if rows <= 2 * size:
        gram = _PENALTY * dot(matrix, matrix.T)
        factors = [_solve_shifted(gram, gram)]
    else:
        factors = [matrix, _solve_shifted(_PENALTY * dot(matrix.T, matrix), _PENALTY * matrix.T)]
    free = dot(point, matrix.T)

    def gap(level: Array) -> Array:
        inside = jnp.clip(level, lower, upper)
        pulled = 2 * inside - level - free
        for factor in factors:
            pulled = dot(pulled, factor)
        return free + pulled - inside

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        level, _, rounds = state
        level = lax.fori_loop(1, _ROUND, lambda _, v: v + _RELAXATION * gap(v), level)
        last = gap(level)
        return level + last, largest(last) > target / 4, rounds + 1

    def going(state: tuple[Array, Array, Array]) -> Array:
        return count(state[1] & (state[2] < jnp.minimum(max_steps, _MOST_ROUNDS)), axis) > 0

    target = accuracy(problem, point)
    level, _, rounds = lax.while_loop(going, advance, (free, jnp.array(True), jnp.int32(0)))
    inside = jnp.clip(level, lower, upper)
    multipliers = _PENALTY * (level - inside)
    x = point - dot(multipliers, matrix)
    converged = largest(dot(x, matrix.T) - inside) <= 4 * target
    return x, multipliers * scales, converged, rounds


def _solve_shifted(gram: Array, right: Array) -> Array:
    """`(I + gram)^-1 @ right`."""
    shifted = gram + jnp.eye(len(gram), dtype=gram.dtype)
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(shifted), right)
