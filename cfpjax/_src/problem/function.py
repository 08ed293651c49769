"""A traced function with its data filled in: a map between flat vectors, and its derivatives."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.linalg.basics import divide, dot, epsilon, noise, norm, plain_norm, typical
from cfpjax._src.native import with_row_sums
from cfpjax._src.problem.operators import Operator
from cfpjax._src.problem.trace import Trace

_PROBES = 8
_MOST_TANGENTS = 2**26
"""Entries that one pass of forward mode may hold. A larger Jacobian takes several passes."""


class Function:
    """A `Trace` with its data filled in."""

    def __init__(self, trace: Trace, data: Sequence[Array], captured: Sequence[Array]) -> None:
        self.trace, self.shape = trace, (trace.outputs.size, trace.unknowns.size)
        self.inputs = trace.inputs(captured, data)
        """All that the trace takes but the unknowns."""
        # Forward mode keeps one value's NaN derivative away from the others. Reverse mode cannot.
        rows, size = self.shape
        self.separable = trace.has_forward_mode and rows > 1 and size <= 32 and rows * size <= 4096

    def __call__(self, x: Array) -> Array:
        return self.trace.run(*self.trace.arranged(x, self.inputs))

    def pieces(self, x: Array) -> Array:
        assert self.trace.pieces is not None
        return self.trace.pieces(*self.trace.arranged(x, self.inputs))

    def vjp(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        if not self.trace.has_reverse_mode:
            jacobian = self.jacobian(x)
            return self(x), lambda weights: dot(weights, jacobian)
        values, pullback = jax.vjp(self, x)
        return values, lambda weights: pullback(weights)[0]

    def slopes(self, x: Array) -> Callable[[Array], Array]:
        """The Jacobian's product with a move. With no forward mode, a difference stands in."""
        if self.trace.has_forward_mode:
            return jax.linearize(self, x)[1]

        def difference(move: Array) -> Array:
            step = epsilon(x) ** 0.5 * divide(norm(x), norm(move))
            return divide(self(x + step * move) - self(x), step)

        return difference

    def jacobian(self, x: Array, forward: bool = False) -> Array:
        rows, size = self.shape
        forward = forward or size <= rows or not self.trace.has_reverse_mode
        if not (forward and self.trace.has_forward_mode):
            return jax.jacrev(self)(x)
        if self.trace.has_reverse_mode or self.trace.tangent_entries <= _MOST_TANGENTS:
            return jax.jacfwd(self)(x)

        def column(place: Array) -> Array:
            return jax.jvp(self, (x,), (jax.nn.one_hot(place, size, dtype=x.dtype),))[1]

        together = max(size * _MOST_TANGENTS // self.trace.tangent_entries, 1)
        return lax.map(column, jnp.arange(size), batch_size=together).T

    def row_norms(self, x: Array, seed: Array | int) -> Array:
        """The gradient norm of each value: exact where that is cheap, otherwise estimated."""
        rows, size = self.shape
        if rows <= _PROBES or (size <= _PROBES and self.trace.has_forward_mode):
            return plain_norm(self.jacobian(x))
        if not self.trace.has_forward_mode:
            signs = jnp.sign(noise(seed, (rows,), x.dtype))
            return jnp.full(rows, norm(self.vjp(x)[1](signs)) / rows**0.5)
        probes = _PROBES if rows + size <= 2**13 else _PROBES // 2
        signs = jnp.sign(noise(seed, (probes, size), x.dtype)) / probes**0.5
        slope = jax.linearize(self, x)[1]
        if self.trace.cost >= 16 * (rows + size) or rows + size <= 2**13:
            # As columns, the probes share one pass over a matrix, which need not be repacked.
            return denoise(plain_norm(jax.vmap(slope, 1, 1)(signs.T)), probes)
        zeros = jnp.zeros(rows, x.dtype)
        squares, _ = lax.scan(lambda total, v: (total + slope(v) ** 2, None), zeros, signs)
        return denoise(jnp.sqrt(squares), probes)


def denoise(norms: Array, probes: int) -> Array:
    """Shrink estimates towards their common level by the share of their spread that is noise.

    Without this, rows that the user had already scaled alike would be given unequal weights.
    """
    known, level = (norms > 0) & jnp.isfinite(norms), typical(norms)
    logs = jnp.log(jnp.where(known, norms / level, 1))
    spread = divide(jnp.square(logs).sum(), known.sum(dtype=norms.dtype))
    # The log of an estimate has a variance of about 0.5 / (probes - 1). We allow a fifth more.
    signal = jnp.clip(1 - divide(0.6 / (probes - 1), spread), 0, 1)
    return jnp.where(known, level * jnp.exp(signal * logs), norms)


class AffineFunction(Operator):
    """An affine `Function`. Derivatives are taken at zero, so a batch of starts shares them."""

    def __init__(self, function: Function) -> None:
        self.shape, self.function = function.shape, function
        self._origin = jnp.zeros(function.shape[1], function.trace.unknowns.dtype)

    def __call__(self, x: Array) -> Array:
        return self.function(x)

    def times(self, x: Array) -> Array:
        return jax.jvp(self.function, (self._origin,), (x,))[1]

    def transposed(self, y: Array) -> Array:
        return self.function.vjp(self._origin)[1](y)

    def row_sum(self, y: Array) -> Array:
        return with_row_sums(self.function.vjp(self._origin)[1], y)

    def dense(self) -> Array:
        return self.function.jacobian(self._origin)

    def row_norms(self) -> Array:
        return self.function.row_norms(self._origin, 0)
