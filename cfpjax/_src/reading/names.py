"""JAX's functions that are read by name, because their steps hide what they are.

A name in a jaxpr says nothing of static arguments, or of how `vmap` laid the call out. So a call
keeps its name only if it computes what the plain function does on the same inputs.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from cfpjax._src import jaxprs


def _solve(axis: int, matrix: Any, right: Any) -> Any:
    columns = np.moveaxis(right, axis, 0)
    solved = np.linalg.solve(matrix, columns.reshape(len(columns), -1))
    return np.moveaxis(solved.reshape(columns.shape), 0, axis)


def _interp(at: Any, knots: Any, heights: Any, *ends: Any) -> Any:
    if ends:
        raise ValueError("The rule takes no `left`, `right` or `period`.")
    return np.interp(at, knots, heights)


_OF_MATRICES = "det", "inv", "slogdet", "solve"
SOLVES = {f"solve along {axis}": axis for axis in range(3)}
_MEANINGS: dict[str, dict[str, Any]] = {
    "interp": {"interp": _interp},
    "rel_entr": {"rel_entr": scipy.special.rel_entr, "kl_div": scipy.special.kl_div},
    "det": {"det": np.linalg.det},
    "hypot": {"hypot": np.hypot},
    "inv": {"inv": np.linalg.inv},
    "logaddexp": {"logaddexp": np.logaddexp},
    "slogdet": {"slogdet": lambda matrices: np.linalg.slogdet(matrices)[1]},
    "solve": {name: functools.partial(_solve, axis) for name, axis in SOLVES.items()},
    "xlog1py": {"xlog1py": scipy.special.xlog1py},
    "xlogy": {"xlogy": scipy.special.xlogy},
}


def checked(equation: Any) -> str | None:
    """The rule for a call, if it has one."""
    meanings = _MEANINGS.get(jaxprs.jax_name(equation) or "")
    if meanings is None:
        return None
    shapes = [each.aval.shape for each in equation.invars]
    if _is_plain(equation, shapes):
        return next(iter(meanings))
    random = np.random.default_rng(0)
    inputs = [random.uniform(0.5, 1.5, each) for each in shapes]
    if jaxprs.jax_name(equation) in _OF_MATRICES:  # Far from singular, on any axes.
        inputs[0] = random.normal(size=shapes[0]) + _diagonal(shapes[0])
    if jaxprs.jax_name(equation) == "interp":  # Sorted, with points beyond both ends.
        inputs[1] = 1 + (np.sort(inputs[1]) - 1) / 4
    inputs = [a.astype(each.aval.dtype) for a, each in zip(inputs, equation.invars, strict=True)]
    with jax.ensure_compile_time_eval():
        theirs = np.asarray(jaxprs.bind(equation, *map(jnp.asarray, inputs))[-1])
    for name, meaning in meanings.items():
        try:
            ours = meaning(*inputs)
        except (ValueError, np.linalg.LinAlgError):  # The shapes do not fit.
            continue
        if ours.shape == theirs.shape and np.abs(ours - theirs).max() < 0.02 * np.abs(ours).max():
            return name
    return None


def _is_plain(equation: Any, shapes: list[tuple[int, ...]]) -> bool:
    """Whether the shapes leave `vmap` no room to have moved an axis."""
    name, result = jaxprs.jax_name(equation), equation.outvars[0].aval.shape
    if name in _OF_MATRICES:
        return (
            len(shapes[0]) == 2 and all(len(each) == 1 for each in shapes[1:]) and len(result) < 3
        )
    moved = "transpose" in jaxprs.primitives(jaxprs.body(equation))
    return name != "interp" and not moved and all(each in ((), result) for each in shapes)


def _diagonal(shape: tuple[int, ...]) -> Any:
    return 3 * shape[-1] ** 0.5 * np.eye(shape[-2], shape[-1])
