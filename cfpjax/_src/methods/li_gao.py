"""Algorithm 3.1 of Li and Gao (2008), as printed."""

import math

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import dot, epsilon, norm
from cfpjax._src.methods.base import Method, Move, scalar
from cfpjax._src.node import Scalar, check_between
from cfpjax._src.problem.problem import Point

_MOST_TRIALS = 100_000  # Reached only by traced options that are out of range.


class LiGao(Method):
    """The projection algorithm with an Armijo-like line search.

    With `S` the cut from the largest constraint value and `F(x) = x - P_S(x)`, the step is
    `x' = x - a F(x)`. Here `a = gamma * shrink**m`, for the least `m >= 0` that satisfies

        |F(x') - F(x)| <= mu |x' - x| / a.    (3)

    The rule is evaluated at every trial. It always picks the largest `gamma * shrink**m <= mu`,
    so this method is here for study: `Bundle` is the one whose steps pass 2.

    Attributes:
        gamma: The first trial step, above 0.
        shrink: The paper's `l`, strictly between 0 and 1.
        mu: The bound in rule (3), strictly between 0 and 1.
    """

    gamma: Scalar = 1.0
    shrink: Scalar = 0.9
    mu: Scalar = 0.95

    def __post_init__(self) -> None:
        self._set(
            gamma=check_between("gamma", self.gamma, 0, math.inf),
            shrink=check_between("shrink", self.shrink, 0, 1),
            mu=check_between("mu", self.mu, 0, 1),
        )

    def step(self, point: Point, memory: None) -> Move:
        gamma, shrink, mu = (scalar(each, point.x) for each in (self.gamma, self.shrink, self.mu))
        normal, distance = point.cut()

        def residual(shift: Array) -> Array:
            """`F(x + shift)`. Forming `x + shift` would lose a short step to rounding."""
            return jnp.maximum(distance + dot(normal, shift), 0) * normal

        def step_size(m: Array) -> Array:
            return gamma * shrink ** m.astype(gamma.dtype)

        def rejected(m: Array) -> Array:
            shift = -step_size(m) * here
            # The allowance keeps an exact tie, a == mu, from being decided by rounding.
            bound = (mu + 8 * epsilon(mu)) * norm(shift) / step_size(m)
            return (norm(residual(shift) - here) > bound) & (m < _MOST_TRIALS)

        here = residual(jnp.zeros_like(point.x))
        accepted = step_size(lax.while_loop(rejected, lambda m: m + 1, jnp.int32(0)))
        return Move(point.x - accepted * here, None, accepted)
