"""Evaluates a jaxpr, and stops at each of its sites."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src import jaxprs
from cfpjax._src.nearest.faces.sites import Factor, Largest, Root, Site, Sorted, Spectrum
from cfpjax._src.node import Node, static
from cfpjax._src.problem.trace import CHOICES, ROOTS

_SMOOTH = {"_rel_entr", "_det", "det", "entr", "inv", "logaddexp", "slogdet", "solve", "xlogy"}
"""JAX's functions whose choices only serve to compute them accurately."""
_WITH_SITES = CHOICES | ROOTS | {"ge", "gt", "le", "lt"}
_LARGEST_ORDER = 2000


class Unknown(Exception):
    """A value depends on a choice for which there is no site."""


class Seen(Node):
    operand: Array
    result: Array
    kind: Any = static()


class Walk:
    """One evaluation. A `scan` is one entry in `given` and `found`: the list for its body.

    Args:
        roots: Whether the function takes any, so that what it squares may matter.
        given: Each site in order, with a tap to add to its result or None. The derivative in a tap
            says how much its site matters. Without this, the function is evaluated as it is.

    Attributes:
        found: The gaps of each site that was given, or else what was `Seen` there.
    """

    def __init__(self, roots: bool, given: Sequence[Any] | None = None) -> None:
        self._roots, self._given = roots, None if given is None else iter(given)
        self._squares: list[tuple[Array, Array]] = []
        self.found: list[Any] = []

    def run(self, jaxpr: Any, inputs: Sequence[Any], moving: Sequence[bool]) -> list[Any]:
        """The outputs, with None for any that is unknown."""

        def step(equation: Any, pairs: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
            flags = [flag for _, flag in pairs]
            try:
                outputs = self._equation(equation, [array for array, _ in pairs], flags)
            except Unknown:
                outputs = []
            moves = any(flags) and equation.primitive.name != "stop_gradient"
            padded = itertools.zip_longest(outputs, equation.outvars)
            return [(array, moves and _is_inexact(variable)) for array, variable in padded]

        pairs = list(zip(inputs, moving, strict=True))
        return [array for array, _ in jaxprs.interpret(jaxpr, pairs, step, lambda c: (c, False))]

    def _equation(self, equation: Any, inputs: list[Any], moving: list[bool]) -> list[Any]:
        op, name = equation.primitive.name, jaxprs.jax_name(equation)
        if any(each is None for each in inputs):
            raise Unknown
        if not any(moving) or name in _SMOOTH or op == "select_n":
            return jaxprs.bind(equation, *inputs)
        if name == "hypot":
            return [self.length(*jnp.broadcast_arrays(*inputs))]
        if op in _RULES:
            return _RULES[op](self, equation, *inputs)
        if self._roots and (product := _product(equation, inputs, moving)):
            return [self._product(*product)]
        if op in ("jit", "closed_call", "checkpoint", "remat2") or name in ("relu", "relu6"):
            return self.run(jaxprs.body(equation), inputs, moving)
        used = {op}.union(*map(jaxprs.primitives, jaxprs.inner(equation)))
        if op == "scan" and (self._roots or used & _WITH_SITES):
            return self._scan(equation, inputs, moving)
        if used & _WITH_SITES:
            raise Unknown
        return jaxprs.bind(equation, *inputs)

    def _visit(self, kind: type[Site], operand: Array, *extra: Any) -> tuple[Array, Array | None]:
        if self._given is None:
            self.found.append(Seen(operand, kind.plain(operand, *extra), kind))
            return self.found[-1].result, None
        site, tap = next(self._given)
        result, gaps = site.follow(operand, *extra)
        self.found.append(gaps)
        return result, tap

    def site(self, kind: type[Site], operand: Array, *extra: Any) -> Array:
        result, tap = self._visit(kind, operand, *extra)
        return result if tap is None else result + tap

    def largest(self, *candidates: Any) -> Array:
        return self.site(Largest, jnp.stack(jnp.broadcast_arrays(*candidates), -1))

    def sqrt(self, square: Array) -> Array:
        self._squares.append((self.site(Root, square, jnp.sqrt), square))
        return self._squares[-1][0]

    def length(self, a: Array, b: Array) -> Array:
        return self.sqrt(self._product(lax.mul, a, a) + self._product(lax.mul, b, b))

    def _product(self, times: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
        for root, square in self._squares:
            if a is b is root and times is lax.mul:  # A squared norm has no tip.
                return square
        pinned, left = self._visit(Factor, a)
        other, right = (pinned, left) if a is b else self._visit(Factor, b)
        if left is None or right is None:
            return times(pinned, other)
        return times(a, b) + times(left, jnp.ones_like(b)) + times(jnp.ones_like(a), right)

    def _scan(self, equation: Any, inputs: list[Any], moving: list[bool]) -> list[Any]:
        carried = jaxprs.carries(equation)
        moving[carried] = map(_is_inexact, equation.invars[carried])

        def step(inputs: list[Any], given: Any) -> tuple[list[Any], Any]:
            inner = Walk(self._roots, given)
            outputs = inner.run(jaxprs.body(equation), inputs, moving)
            if any(each is None for each in outputs):
                raise Unknown
            return outputs, inner.found

        given = None if self._given is None else next(self._given)
        outputs, found = jaxprs.rescan(equation, inputs, step, given)
        self.found.append(found)
        return outputs


def _is_inexact(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact)


def _product(equation: Any, inputs: list[Any], moving: list[bool]) -> tuple[Any, ...] | None:
    """The operation and its two factors, if both vary."""
    op, exponent = equation.primitive.name, equation.params.get("y", 0)
    if op == "square" or exponent == 2:
        return lax.mul, inputs[0], inputs[0]
    if op == "integer_pow" and exponent > 2:
        return lambda a, b: a * b ** (exponent - 1), inputs[0], inputs[0]
    if op == "mul" and all(moving):
        return lax.mul, *inputs
    if op == "dot_general" and all(moving):
        return lambda a, b: jaxprs.bind(equation, a, b)[0], *inputs
    return None


def _abs(walk: Walk, equation: Any, x: Array) -> list[Array]:
    return [walk.length(x.real, x.imag) if jnp.iscomplexobj(x) else walk.largest(x, -x)]


def _reduce(sign: int, walk: Walk, equation: Any, x: Array) -> list[Array]:
    axes = equation.params["axes"]
    x = jnp.moveaxis(x, axes, range(x.ndim - len(axes), x.ndim))
    return [sign * walk.site(Largest, sign * lax.collapse(x, x.ndim - len(axes)))]


def _sort(walk: Walk, equation: Any, x: Array, *others: Array) -> list[Array]:
    axis = equation.params["dimension"]
    return [jnp.moveaxis(walk.site(Sorted, jnp.moveaxis(x, axis, -1)), -1, axis)]


def _top_k(walk: Walk, equation: Any, x: Array) -> list[Array]:
    axis, count = equation.params.get("axis", -1), equation.params["k"]
    return [jnp.moveaxis(-walk.site(Sorted, -jnp.moveaxis(x, axis, -1))[..., :count], -1, axis)]


def _eigh(walk: Walk, equation: Any, x: Array) -> list[Array | None]:
    half = jnp.tril(x if equation.params["lower"] else x.conj().mT)
    return [None, walk.site(Spectrum, half + jnp.tril(half, -1).conj().mT)]


def _svd(walk: Walk, equation: Any, x: Array) -> list[Array]:
    """The singular values are the largest eigenvalues of `[[0, x], [x.T, 0]]`."""
    rows, columns = x.shape[-2:]
    if rows + columns > _LARGEST_ORDER:
        raise Unknown
    half = jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, columns), (rows, 0)])
    return [jnp.flip(walk.site(Spectrum, half + half.conj().mT), -1)[..., : min(rows, columns)]]


def _pow(walk: Walk, equation: Any, x: Array, exponent: Any) -> list[Array]:
    def power(base: Array) -> Array:
        return jnp.power(base, exponent)

    x = jnp.broadcast_to(x, equation.outvars[0].aval.shape)
    steep = (exponent > 0) & (exponent < 2) & (exponent != 1)
    at_root = walk.site(Root, jnp.where(steep, x, 1), power)
    return [jnp.where(steep, at_root, power(jnp.where(steep, 1, x)))]


_RULES: dict[str, Callable[..., list[Any]]] = {
    "abs": _abs,
    "max": lambda walk, _, a, b: [walk.largest(a, b)],
    "min": lambda walk, _, a, b: [-walk.largest(-a, -b)],
    "clamp": lambda walk, _, low, x, high: [-walk.largest(-walk.largest(low, x), -high)],
    "reduce_max": functools.partial(_reduce, 1),
    "reduce_min": functools.partial(_reduce, -1),
    "sort": _sort,
    "top_k": _top_k,
    "eigh": _eigh,
    "svd": _svd,
    "sqrt": lambda walk, _, x: [walk.sqrt(x)],
    "cbrt": lambda walk, _, x: [walk.site(Root, x, jnp.cbrt)],
    "pow": _pow,
}
