"""The options of a call: checked, and split into those that shape the program and the rest."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from cfpjax._src.node import PyTree, check_number
from cfpjax._src.problem.template import Precision, is_spec

MAX_STEPS = 10_000


class Options(NamedTuple):
    """The settings that shape a compiled program."""

    history: bool | str = False
    length: int = 0
    """The entries in the history."""
    progress: bool = False
    axes: Any = None
    """For a batch, the flattened `args_axes`."""
    race: bool = False
    mesh: Mesh | None = None
    names: tuple[str, Any] = "x0", "constraints"
    """What errors call the unknowns and the functions."""
    engine_decides: bool = False
    """Whether the caller can do without an answer, so that an engine's attempt is enough."""
    in_training: bool = False
    """Whether the call is `keep_feasible`'s, whose steps cost the same with `jit` and without."""
    precision: Precision | None = None
    """For a solve inside another, that of the outer one's caller."""


_PLAIN = Options()
PROJECTING = Options(names=("point", "constraints"))


def limits(tol: Any, max_steps: Any) -> Array:
    """`[tol, max_steps]` as one array. A negative `tol` asks for the default."""
    if tol is not None and not (type(tol) is float and 0 <= tol < np.inf):
        tol = check_number("tol", tol, lambda tol: 0 <= tol < np.inf, "finite and at least 0")
    if max_steps is not None and not (type(max_steps) is int and max_steps >= 0):
        whole = "a whole number, at least 0"
        max_steps = check_number("max_steps", max_steps, lambda n: n >= 0 and n % 1 == 0, whole)
    pair = -1.0 if tol is None else tol, MAX_STEPS if max_steps is None else max_steps
    if isinstance(tol, jax.core.Tracer) or isinstance(max_steps, jax.core.Tracer):
        tol, max_steps = (jnp.asarray(each).astype(float) for each in pair)
        return jnp.stack([tol, jnp.minimum(max_steps, 2**30)])
    config: Any = jax.config
    # An array belongs to the mesh and the device that are current when it is made.
    make = _stored_limits if jax.sharding.get_abstract_mesh().empty else _stored_limits.__wrapped__
    return make(*pair, config.jax_enable_x64, config.jax_default_device)


@functools.lru_cache(256)
def _stored_limits(tol: float, max_steps: float, x64: bool, device: Any) -> Array:
    """A device array, because passing Python numbers to a jitted function is slow."""
    pair = np.array([tol, min(max_steps, 2**30)], np.float64 if x64 else np.float32)
    if float(pair[0]) > tol:
        pair[0] = np.nextafter(pair[0], -1)
    with jax.ensure_compile_time_eval():
        return jax.device_put(pair)


def smoothing_of(given: Any) -> Any:
    if given is None:
        return None
    return check_number("smoothing", given, lambda mu: 0 <= mu < np.inf, "finite and at least 0")


def recording(history: Any, max_steps: Any, progress: Any, plain: Options = _PLAIN) -> Options:
    if history is False:
        return plain._replace(progress=True) if progress else plain
    if history not in (True, None, "iterates"):
        raise ValueError(f'`history` must be True, False or "iterates", but it is {history!r}.')
    if history and isinstance(max_steps, jax.core.Tracer):
        raise TypeError("With `history`, `max_steps` sets an array's length and cannot be traced.")
    steps = MAX_STEPS if max_steps is None else int(max_steps)
    length = steps + 1 if history else 0
    return plain._replace(history=history or False, length=length, progress=bool(progress))


def batch_axes(problem: Sequence[PyTree], options: Options) -> tuple[list[int | None], int | None]:
    """The batch axis of each array in a template's tree, and the size of the batch."""
    x0, constraints, args, _ = problem
    if options.axes is None:
        return [None] * sum(map(is_spec, jax.tree.leaves(problem))), None
    given = jax.tree.unflatten(options.axes[1], options.axes[0])
    given = tuple(given) if isinstance(given, list) else given
    if len(args) == 1 and not isinstance(given, tuple):
        given = (given,)
    try:
        args_axes = jax.tree.broadcast(given, args, is_leaf=lambda node: node is None)
    except ValueError:
        raise ValueError(
            f"`args_axes` is {given}, which does not match the {len(args)} entries of `args`. "
            "Give one axis, or None, for each."
        ) from None
    wanted = [
        *(("x0", path, leaf, 0) for path, leaf in jax.tree.leaves_with_path(x0)),
        *(("", (), leaf, None) for leaf in jax.tree.leaves(constraints)),
        *(
            ("args", path, leaf, axis)
            for (path, leaf), axis in zip(
                jax.tree.leaves_with_path(args, is_leaf=lambda node: node is None),
                jax.tree.leaves(args_axes, is_leaf=lambda node: node is None),
                strict=True,
            )
        ),
    ]
    axes: list[int | None] = []
    sizes = {}
    for root, path, leaf, axis in wanted:
        if not is_spec(leaf):
            continue
        if axis is not None:
            name = root + jax.tree_util.keystr(path)
            if type(axis) is not int or not -leaf.ndim <= axis < leaf.ndim:
                raise ValueError(
                    f"`{name}` has shape {leaf.shape}, so it has no batch axis {axis}."
                )
            axis %= leaf.ndim
            sizes[name] = leaf.shape[axis]
        axes.append(axis)
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{size} in `{name}`" for name, size in sizes.items())
        raise ValueError(f"The batch axes disagree: {found}. They must have one length.")
    return axes, next(iter(sizes.values()), 0)
