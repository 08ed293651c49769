"""MINRES (Paige and Saunders, 1975), for symmetric systems that may be indefinite or singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, norm, plain_norm
from cfpjax._src.tolerances import Tolerances


class _State(NamedTuple):
    x: Array
    vectors: tuple[Array, Array]  # The last two Lanczos vectors.
    directions: tuple[Array, Array]
    beta: Array
    cosine: Array
    sine: Array
    above: Array  # The two entries that earlier rotations left in the next column.
    farther: Array
    residual: Array
    done: Array
    steps: Array


def minres(
    apply: Callable[[Array], Array], b: Array, most_steps: int, residual: float, error: float = 0
) -> tuple[Array, Array]:
    """A least-squares solution of `apply(x) = b`, and whether it reached the relative `residual`.

    The operator should be scaled to a norm near 1. If it is a Gram matrix whose rows have a
    relative `error`, what that could explain counts as its null space.
    """
    size, limits = norm(b), Tolerances.of(b)
    zero, zeros = jnp.zeros_like(size), jnp.zeros_like(b)

    def step(s: _State) -> _State:
        previous, vector = s.vectors
        image = apply(vector) - s.beta * previous
        alpha = dot(vector, image)
        image -= alpha * vector
        beta = plain_norm(image)
        delta = s.cosine * s.above + s.sine * alpha
        diagonal, above = s.sine * s.above - s.cosine * alpha, -s.cosine * beta
        # The residual has reached the null space: going on would only inflate `x` along it.
        exhausted = jnp.hypot(diagonal, above) <= max(limits.singular, error**2)
        inverse = jnp.where(exhausted, 0, divide(1, jnp.hypot(diagonal, beta)))
        cosine, sine = diagonal * inverse, beta * inverse
        direction = (vector - s.farther * s.directions[0] - delta * s.directions[1]) * inverse
        return _State(
            x=s.x + cosine * s.residual * direction,
            vectors=(vector, image * divide(1, beta)),
            directions=(s.directions[1], direction),
            beta=beta,
            cosine=cosine,
            sine=sine,
            above=above,
            farther=s.sine * beta,
            residual=sine * s.residual,
            done=~(sine * s.residual > residual),
            steps=s.steps + 1,
        )

    start = _State(
        zeros, (zeros, b * divide(1, size)), (zeros, zeros), zero, zero - 1, zero, zero, zero,
        zero + 1, size == 0, jnp.int32(0),
    )  # fmt: skip
    end = lax.while_loop(lambda s: ~s.done & (s.steps < most_steps), step, start)
    return size * end.x, end.done
