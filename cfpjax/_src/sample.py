"""`sample`: uniform draws from the feasible set."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src.engine.entry import entry_point, thawed
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.engine.progress import Bar
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Method
from cfpjax._src.minimize import minimize
from cfpjax._src.node import PyTree, Scalar, check_count, is_traced
from cfpjax._src.problem.modules import freeze
from cfpjax._src.problem.problem import Shape
from cfpjax._src.problem.sets import flattened
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.feasibility import ANY_POINT
from cfpjax._src.solution import Solution
from cfpjax._src.solve import solve
from cfpjax._src.status import Note, Status

_MOST_ENTRIES = 2**28


@entry_point
def sample(
    constraints: PyTree,
    x0: PyTree,
    args: Any = (),
    *,
    key: Array,
    draws: int = 1000,
    chains: int = 4,
    method: Method | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
    progress: bool = False,
) -> Solution:
    """Draw uniformly from a bounded feasible set, on its affine hull if it has equalities.

    It finds an interior point, rounds the set, and chooses the warm-up and the thinning. Those
    depend on the data, so call it outside `jit`.

    Args:
        constraints: As for `solve`.
        x0: Any start. It need not be feasible.
        args: Data for the functions.
        key: A `jax.random` key. The same key gives the same draws.
        draws: How many to keep from each chain.
        chains: How many chains to run.
        method: For the solve that finds a first point.
        tol: What each draw's violation must be within.
        max_steps: The limit for that solve.
        progress: Show a tqdm bar.

    Returns:
        A `Solution` with an `effective_size`, in whose `x` each leaf has the leading axes
        `(chains, draws)`. If no walk could start, `x` is one point, as from `solve`.

    Example:
        >>> import cfpjax as cfp, jax
        >>> cfp.sample(cfp.Box(0, 1), [9.0, 9.0], key=jax.random.key(0)).x.shape
        (4, 1000, 2)
    """
    draws, chains = check_count("draws", draws, 1), check_count("chains", chains, 1)
    if not isinstance(key, jax.Array) or not (
        jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.dtype == np.uint32
    ):
        raise TypeError(f"`key` must be a key such as `jax.random.key(0)`, but it is {key!r}.")
    first = solve(constraints, x0, args, method=method, tol=tol, max_steps=max_steps)
    if is_traced((first, key)):
        raise TypeError("`sample` fits its walk to the data, so call it outside `jit` and `vmap`.")
    if not first.success:
        return first
    with jax.default_device(next(iter(first.status.sharding.addressable_devices))):
        found = _drawn(first, constraints, x0, args, key, draws, chains, tol, progress)
    return thawed(jax.device_put(found, first.status.sharding if first.status.committed else None))


def _drawn(
    first: Solution,
    constraints: PyTree,
    x0: PyTree,
    args: Any,
    key: Array,
    draws: int,
    chains: int,
    tol: Scalar | None,
    progress: bool,
) -> Solution:
    """From a `first` point."""
    from cfpjax._src.sampling.chains import Chains
    from cfpjax._src.sampling.frame import on_hull, rounded, ways_out
    from cfpjax._src.sampling.program import divided, holds, judged, typed, values

    def ended(status: Status) -> Solution:
        notes = first.notes | int(Note.NEEDS_INTERIOR)
        return dataclasses.replace(first, x=freeze(first.x), status=jnp.int32(status), notes=notes)

    def has_no_end(direction: np.ndarray) -> bool:
        away = jax.tree_util.Partial(_behind, direction.astype(flat.dtype))
        return bool(minimize(away, constraints, first.x, args, tol=tol).status == Status.UNBOUNDED)

    program, inputs, _ = prepare(
        ANY_POINT, freeze(x0), constraints, args, Auto(), limits(tol, 0), Options()
    )
    _require_room(program.template.shape)
    flat, (linear, curved) = flattened(first.x)[1], divided(program, inputs)
    if (hull := on_hull(linear, np.asarray(flat, float), float(jnp.finfo(flat.dtype).eps))) is None:
        return ended(Status.STALLED)
    points, worth, strides = np.tile(hull.centre, (chains, draws, 1)), float(chains * draws), 0
    if len(hull.basis):
        frame = rounded(hull)
        if frame is None and not curved:
            return ended(
                Status.UNBOUNDED if any(map(has_no_end, ways_out(hull))) else Status.STALLED
            )
        frame = frame or hull
        y = np.zeros(len(frame.basis), flat.dtype)
        if curved:
            data = inputs, typed(program, frame)
            if not program.jit(holds, glue=True, static_argnums=0)(curved, y, *data):
                inside = solve(functools.partial(values, program, curved), y, data, tol=0)
                if not inside.success:
                    return ended(Status.STALLED)
                y = np.asarray(inside.x)
        walkers = Chains(program, inputs, curved, frame, np.tile(y, (chains, 1)), key)
        if curved and (status := walkers.round(has_no_end)) != Status.FEASIBLE:
            return ended(status)
        bar = Bar(draws, "draw") if progress else None
        ys = walkers.walk(draws, walkers.thinning(), bar and bar.advance)
        if bar:
            bar.close(first.status)
        if not np.isfinite(ys).all():
            return ended(Status.STALLED)
        points, strides = walkers.frame.centre + ys @ walkers.frame.basis, walkers.strides
        worth = walkers.worth(ys)
    x, violation, tol = program.jit(judged)(inputs, points.astype(flat.dtype))
    status = Status.FEASIBLE if float(violation) <= float(tol) else Status.STALLED
    code, steps, size = jax.device_put((np.int32(status), np.int32(first.steps) + strides, worth))
    found = {"status": code, "violation": violation, "steps": steps, "effective_size": size}
    return dataclasses.replace(first, x=x, **found)


def _require_room(shape: Shape) -> None:
    if (entries := shape.unknowns * max(shape.unknowns, shape.rows)) > _MOST_ENTRIES:
        raise ValueError(
            f"`sample` keeps dense matrices, which for {shape.unknowns:,} unknowns and "
            f"{shape.rows:,} values have {entries:.1e} entries. The limit is {_MOST_ENTRIES:.1e}, "
            f"or {int(_MOST_ENTRIES**0.5):,} unknowns. For many feasible points that need not be "
            "uniform, give random starts to `solve_batch`."
        )


def _behind(direction: Array, x: PyTree) -> Array:
    return -direction @ flattened(x)[1]
