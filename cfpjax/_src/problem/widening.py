"""Rewrites a user's jaxpr to compute with more digits, and its products at full precision.

Tracing their Python again would not do: a `scan` that starts from a float32 array refuses a float64
input. So each variable gets a wider type, and each equation keeps its name and its source line.

Two kinds of equation run as they were written, between conversions:

- Data on its way to a decision, such as the mask `0.1 * arange(9) >= 0.3`. More digits could
  change the outcome, and so the problem. The same goes for data that is rounded to a short float.
- Those whose types are fixed, such as a callback. If the unknowns pass through one, the function
  is *rigid*: it is no more accurate than before.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from cfpjax._src import compat, jaxprs, settings
from cfpjax._src.node import is_traced

_PRODUCTS = frozenset({"conv_general_dilated", "dot_general"})
_HIGHEST = jax.lax.Precision.HIGHEST, jax.lax.Precision.HIGHEST
_JUMPS = frozenset({"ceil", "floor", "random_gamma", "rem", "round", "sign"})
_EXACT = jaxprs.MOVES - {"convert_element_type"} | jaxprs.JOINS | {"pvary"}
_FIXED = frozenset({"approx_top_k", "bitcast_convert_type", "ffi_call", "pure_callback"})


class Widening:
    """One pass. It must run with x64 on if the `dtype` is float64.

    Args:
        dtype: The least float. With None, only the products change.
        x64: The setting under which the jaxpr was traced, as its derivative rules must be.

    Attributes:
        rigid: Whether the unknowns have met an equation that could not be widened.
    """

    def __init__(self, dtype: Any, x64: bool) -> None:
        self._least, self._x64, self.rigid = dtype, x64, False
        self._keeps_axes = False
        """Inside a `shard_map`, only a collective needs to know what varies among the devices."""
        self._done: dict[Any, Any] = {}
        """Repeats of a call share their jaxpr, and JAX then differentiates and lowers it once."""

    def dtype(self, dtype: Any) -> Any:
        if self._least is None or not jnp.issubdtype(dtype, jnp.inexact):
            return dtype
        if jnp.finfo(dtype).bits >= jnp.finfo(self._least).bits:
            return dtype
        return np.promote_types(self._least, dtype if np.dtype(dtype).kind == "c" else self._least)

    def constant(self, value: Any, aval: Any) -> Any:
        if (dtype := self.dtype(aval.dtype)) == aval.dtype:
            return value
        return (value if is_traced(value) else np.asarray(value, aval.dtype)).astype(dtype)

    def function(self, jaxpr: Any) -> Any:
        """For a jaxpr of `(x, *data)`, whose constants the caller will give."""
        self._keeps_axes = jaxprs.has_collectives(jaxpr)
        wide = self._rewritten(jaxpr, [k == 0 for k in range(len(jaxpr.invars))])
        return compat.opened(compat.closed(wide, [None] * len(jaxpr.constvars)))

    def _inner(self, closed: Any, moving: Sequence[bool]) -> Any:
        key, jaxpr = (closed, *moving), compat.opened(closed)
        if key not in self._done:
            wide = self._rewritten(jaxpr, moving)
            if hasattr(closed, "consts"):
                consts = map(self.constant, closed.consts, _avals(jaxpr.constvars))
                wide = compat.closed(wide, list(consts))
            self._done[key] = wide
        return self._done[key]

    def _rewritten(self, jaxpr: Any, moving: Sequence[bool]) -> Any:
        """`moving` says which of its `invars` depend on the unknowns."""
        moves = _downstream(jaxpr, moving)
        as_written = set[int]() if self._least is None else _before_decisions(jaxpr, moves)
        names: dict[Any, Any] = {}

        def renamed(atoms: Iterable[Any]) -> list[Any]:
            return [self._atom(each, names) for each in atoms]

        inputs, equations = (renamed(jaxpr.constvars), renamed(jaxpr.invars)), []
        for equation in jaxpr.eqns:
            new = equation.replace(renamed(equation.invars), renamed(equation.outvars))
            if id(equation) in as_written:
                equations.append(self._between_conversions(equation, new))
            elif _is_needless(equation, new) and not self._keeps_axes:
                names[equation.outvars[0]] = new.invars[0]
            else:
                flags = [_is_variable(each) and each in moves for each in equation.invars]
                equations.append(self._equation(equation, new, flags))
        return jaxpr.replace(
            constvars=inputs[0],
            invars=inputs[1],
            outvars=renamed(jaxpr.outvars),
            eqns=equations,
            debug_info=jaxpr.debug_info,
        )

    def _atom(self, atom: Any, names: dict[Any, Any]) -> Any:
        aval = atom.aval
        if isinstance(aval, jax.core.ShapedArray):
            aval = aval if self._keeps_axes else jaxprs.invariant(aval)
            aval = aval.update(dtype=self.dtype(aval.dtype))
        if not _is_variable(atom):
            return core.Literal(self.constant(atom.val, atom.aval), aval)
        if atom not in names:
            names[atom] = type(atom)(aval)
        return names[atom]

    def _equation(self, written: Any, new: Any, moving: list[bool]) -> Any:
        op, params = written.primitive.name, dict(written.params)
        if op in _PRODUCTS:
            params["precision"] = _HIGHEST
        flags = _inner_flags(written, moving)
        params = {name: self._parameter(name, value, flags) for name, value in params.items()}
        new = new.replace(params=params)
        is_same = _dtypes(new) == _dtypes(written)
        if op in jaxprs.WITH_RULES:
            has_products = _PRODUCTS & jaxprs.primitives(jaxprs.body(written))
            return new if is_same and not has_products else self._with_rule(written, new)
        if is_same or (op not in _FIXED and _is_well_typed(new)):
            return new
        self.rigid |= any(moving) and bool(written.outvars)
        return self._between_conversions(written, new)

    def _parameter(self, name: str, value: Any, flags: Callable[[Any], list[bool]]) -> Any:
        if hasattr(value, "eqns"):
            return self._inner(value, flags(compat.opened(value)))
        if isinstance(value, tuple) and any(hasattr(each, "eqns") for each in value):
            parts = [self._parameter(name, each, flags) for each in value]
            return getattr(type(value), "_make", tuple)(parts)
        typed = name.endswith(("dtype", "element_type")) and value is not None
        return self.dtype(value) if typed else value

    def _between_conversions(self, written: Any, new: Any) -> Any:
        def run(*inputs: Array) -> list[Array]:
            outputs = jaxprs.bind(written, *map(jaxprs.cast, inputs, written.invars))
            return list(map(jaxprs.cast, outputs, new.outvars))

        return new if _dtypes(new) == _dtypes(written) else jaxprs.as_call(run, new)

    def _with_rule(self, written: Any, new: Any) -> Any:
        """A custom derivative is traced when it is needed, as the user wrote it, and widened."""
        function, avals = functools.partial(jaxprs.bind, written), _avals(written.invars)
        ruled: Any

        def stand_in(*_: Array) -> list[Array]:
            return [jnp.zeros(aval.shape, aval.dtype) for aval in _avals(new.outvars)]

        def jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> Any:
            own = {k: t for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

            def rule(primals: Sequence[Array], own: dict[int, Array]) -> Any:
                part, at = _of_some(function, primals, own)
                outputs, changes = jax.jvp(part, (at,), (own,))
                return outputs, [None if t.dtype == jax.dtypes.float0 else t for t in changes]

            outputs, changes = self._call(rule, (avals, {k: avals[k] for k in own}), primals, own)
            pairs = zip(outputs, changes, strict=True)
            return outputs, [jaxprs.zero_tangent(a) if t is None else t for a, t in pairs]

        def backward(primals: Sequence[Array], cotangents: list[Any]) -> Any:
            def rule(primals: Sequence[Array], own: dict[int, Array]) -> dict[int, Array]:
                places = [k for k in _inexact(primals) if k >= written.params["num_consts"]]
                part, at = _of_some(function, primals, places)
                return jax.vjp(lambda at: _inexact(part(at)), at)[1](own)[0]

            specs = avals, _inexact(_avals(written.outvars))
            found = self._call(rule, specs, primals, {k: cotangents[k] for k in specs[1]})
            return tuple(map(found.get, range(len(primals))))

        if written.primitive.name == "custom_jvp_call":
            ruled = jax.custom_jvp(stand_in)
            ruled.defjvp(jvp, symbolic_zeros=True)
        else:
            ruled, forward = jax.custom_vjp(stand_in), core.jaxpr_as_fun(jaxprs.body(new))
            ruled.defvjp(lambda *primals: (forward(*primals), primals), backward)
        with compat.classic_rules():
            (call,) = jax.make_jaxpr(ruled)(*_avals(new.invars)).eqns
        return new.replace(params=call.params | {"call_jaxpr": jaxprs.body(new)})

    def _call(self, function: Callable[..., Any], specs: Any, *args: Any) -> Any:
        """The widened `function(*args)`, where that was written for `specs`."""
        with jax.enable_x64(self._x64), settings.tracing():
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*specs)
        wide = self._inner(closed, [True] * len(closed.in_avals))
        outputs = core.jaxpr_as_fun(wide)(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _of_some(
    function: Callable[..., Any], inputs: Sequence[Array], places: Iterable[int]
) -> tuple[Callable[[dict[int, Array]], Any], dict[int, Array]]:
    """The function of the inputs in these places alone, and those inputs."""

    def part(own: dict[int, Array]) -> Any:
        return function(*(own.get(k, each) for k, each in enumerate(inputs)))

    return part, {k: inputs[k] for k in places}


def _inexact(values: Sequence[Any]) -> dict[int, Any]:
    return {k: each for k, each in enumerate(values) if _is_inexact(each)}


def _is_inexact(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact)


def _is_variable(atom: Any) -> bool:
    return not isinstance(atom, core.Literal)


def _avals(atoms: Iterable[Any]) -> list[Any]:
    return [jaxprs.invariant(each.aval) for each in atoms]


def _dtypes(equation: Any) -> list[Any]:
    return [getattr(each.aval, "dtype", None) for each in (*equation.invars, *equation.outvars)]


def _is_needless(written: Any, new: Any) -> bool:
    """A conversion between floats that are now alike, or a mark for `shard_map`'s check."""
    if written.primitive.name != "convert_element_type":
        return written.primitive.name == "pvary"
    return len(set(_dtypes(new))) < len(set(_dtypes(written)))


def _is_well_typed(equation: Any) -> bool:
    """Whether its primitive takes these inputs, and then gives these outputs."""
    inputs = [each.aval for each in equation.invars]
    if not all(isinstance(each, jax.core.ShapedArray) for each in inputs):
        return False
    try:
        found = equation.primitive.abstract_eval(*inputs, **equation.params)[0]
    except (AssertionError, NotImplementedError, TypeError, ValueError):
        return False
    found = found if equation.primitive.multiple_results else [found]
    return [each.dtype for each in found] == _dtypes(equation)[len(inputs) :]


def _downstream(jaxpr: Any, moving: Sequence[bool]) -> set[Any]:
    moves = {each for each, flag in zip(jaxpr.invars, moving, strict=True) if flag}
    for equation in jaxpr.eqns:
        if moves.intersection(filter(_is_variable, equation.invars)):
            moves.update(equation.outvars)
    return moves


def _inner_flags(equation: Any, moving: list[bool]) -> Callable[[Any], list[bool]]:
    """Which inputs move, for each jaxpr that the equation holds."""
    if equation.primitive.name in jaxprs.CALLS:
        return lambda _: moving
    if equation.primitive.name == "scan":
        carried = range(len(moving))[jaxprs.carries(equation)]
        return lambda _: [any(moving) if k in carried else flag for k, flag in enumerate(moving)]
    return lambda jaxpr: [any(moving)] * len(jaxpr.invars)


def _before_decisions(jaxpr: Any, moves: set[Any]) -> set[int]:
    """The `id` of each equation on data alone that is a decision, or that one depends on."""
    wanted, found = set[Any](), set[int]()
    for equation in reversed(jaxpr.eqns):
        inner = (each for own in jaxprs.inner(equation) for each in jaxprs.equations(own))
        if moves.intersection(equation.outvars):
            matters = any(map(_decides, inner))
        elif matters := bool(wanted & {*equation.outvars}) or any(
            map(_decides, (equation, *inner))
        ):
            found |= set() if equation.primitive.name in _EXACT else {id(equation)}
        if matters:
            wanted.update(filter(_is_variable, equation.invars))
    return found


def _decides(equation: Any) -> bool:
    """Whether a rounding error in its inputs can change its result by much more."""
    inputs, outputs = (_inexact(_avals(each)) for each in (equation.invars, equation.outvars))
    if any(jnp.finfo(each.dtype).bits < 32 for each in outputs.values()):
        return True
    return bool(inputs) and (not outputs or equation.primitive.name in _JUMPS)
