"""The tolerances that follow from the working precision, each with its reason.

`eps**p` is an error that spares the share `p` of the digits. The square and the roots of `eps`, and
its small multiples, are written out where they are used.
"""

from typing import Any

import jax.numpy as jnp

DATA_ROUNDINGS = 2
"""In epsilons, the error of data that was computed in its own precision, as a total is."""


class Tolerances:
    """For a machine epsilon. Unless it says otherwise, each is relative."""

    def __init__(self, eps: float) -> None:
        def by_precision(double: Any, single: Any) -> Any:
            return double if eps < 1e-10 else single

        # Verdicts.
        self.feasibility: float = by_precision(1e-6, 1e-4)
        """The default `tol`. It is absolute."""
        self.kkt: float = by_precision(1e-6, 3e-4)
        """A KKT residual, beside the terms that cancel in it. A looser `tol` loosens it."""
        self.kkt_per_point: int = by_precision(10, 30)
        """How much less than that an error in `x` must be, to account for a residual."""
        self.dual_noise = max(eps, 3e-8)
        """What an interior-point method leaves on an inactive row, beside the largest dual."""
        self.certified_radius = eps**-0.4
        """What a Farkas certificate must clear, beside the points seen: 2e6, or 600 in float32."""
        self.ray_angle = eps**0.65
        """The error in the entries of a ray along which an objective is unbounded."""
        self.agreement = eps**0.4
        """Between a function and its conic model, whose formula may be far better conditioned."""

        # When a method stops and asks for a verdict. Each lies well inside `kkt`.
        self.newton_residual: float = by_precision(1e-10, 1e-6)
        self.gradient_residual: float = by_precision(2.5e-9, 5e-6)
        self.projection_residual = max(1e-8, 8 * eps)
        self.krylov_residual = max(1e-9, 8 * eps)

        # Linear algebra.
        self.resolution = max(1e-8, 8 * eps)
        """The finest residual that Newton's system must reach, and gap that it must tell apart."""
        self.closure = max(1e-12, 8 * eps)
        """The gap that a derivative may leave. At an angle of `resolution`, four digits remain."""
        self.rounding = eps**0.83
        """What a chain of operations loses: 450 rounding errors, or 15 in float32."""
        self.ridge = eps**0.7
        """Added to a unit Gram matrix, so that dependent normals need no special case."""
        self.singular = eps**0.8
        """A Lanczos pivot below which MINRES has reached the null space."""

        self.multiplier_sign = eps**0.6
        """How far a final multiplier of the pivots may be on the wrong side of zero."""

        # Penalties.
        self.stiffest: float = by_precision(1e6, 300.0)
        """The largest multiple of the equilibrated penalties. It magnifies rounding by as much."""
        self.lowest_floor = eps**1.25
        """How near to a domain's edge its Taylor polynomial may begin: too near for `x` to tell."""
        self.softness = eps**0.19
        """A soft row's first inverse root penalty. The point keeps over half of its digits."""
        self.elastic_rounds: int = by_precision(5, 9)
        """Updates of the multipliers at that softness. Each gains about `softness**2`."""
        self._tie_break: float = by_precision(1e-4, 1e-2)
        """The weight of the mean slack beside the largest. It must show above `kkt`."""

        self.shortest_nudge = eps**0.6
        """A move off a kink or a domain's edge that rounding does not undo."""

    @classmethod
    def of(cls, like: Any) -> "Tolerances":
        """For an array, or a dtype."""
        return cls(float(jnp.finfo(like).eps))

    def tie_break(self, count: int) -> float:
        """The weight of the total of `count` slacks, when the largest is what counts."""
        return self._tie_break / max(count, 1)
