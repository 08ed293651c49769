"""What every entry point returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cfpjax._src.messages import explain
from cfpjax._src.node import PyTree, is_traced
from cfpjax._src.settings import unguarded
from cfpjax._src.status import Note, Status


class History(NamedTuple):
    """A record of `max_steps + 1` entries, of which those past the end of the solve are NaN."""

    violation: Array
    """Entry `k` is the largest constraint value after `k` steps."""
    step_size: Array
    """Entry `k` is the multiple of the projection step that left iterate `k`."""
    iterates: PyTree
    """With `history="iterates"`, the points, with one more leading axis. Otherwise None."""


class SolveError(RuntimeError):
    """Raised by `Solution.check`. The failed result is its `solution`."""

    def __init__(self, solution: "Solution") -> None:
        super().__init__(solution)
        self.solution = solution

    def __str__(self) -> str:
        return self.solution.message


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False, repr=False)
class Solution:
    """The result of a solve, as a pytree. In a batch, every array has a leading batch axis."""

    x: PyTree
    """A feasible point or, without success, the least-violating finite point seen."""
    status: Array
    """A `Status`, as an integer array."""
    violation: Array
    """The largest constraint value at `x`. It is infinite if a value there is NaN."""
    steps: Array
    evaluations: Array
    """At how many points the constraints were evaluated."""
    history: History | None
    radius: Array
    """If `INFEASIBLE`, no feasible point lies within this distance of the start. Otherwise 0."""
    conflict: PyTree
    """The weight of each constraint value in the certificate, summing to 1 if `INFEASIBLE`.

    If `NONFINITE` or `NONCONVEX`, it is positive at the values to blame. Otherwise it is zero.
    """

    notes: Any = 0
    """What `engine` and `message` are made from. Its format is private."""

    value: Any = None
    """From `minimize`, the objective at `x`."""
    gap: Any = None
    """From `minimize`, by how much `value` may miss the least one. Infinite without a bound."""
    multipliers: PyTree = None
    """`abs(duals)`: how fast the optimum falls as each constraint value is loosened."""
    slack: PyTree = None
    """From `loosen`, the slack that it also returns."""
    effective_size: Any = None
    """From `sample`, how many independent draws the worst coordinate's are worth."""
    warm: Any = None
    """With a `warm_start`, what the next call starts from. Its format is private."""
    # New fields go last, with a default: a program that an earlier release exported has fewer.
    duals: PyTree = None
    """From `minimize` and `project`, in the structure of the values. If a value's bounds rise by
    `d`, the optimum falls by about `duals * d`. For `project` that is half the squared distance."""

    @property
    @unguarded
    def engine(self) -> Array:
        """An `Engine`, as an integer array."""
        return self.notes & int(Note.ENGINE)

    @property
    @unguarded
    def success(self) -> Array:
        return self.status == int(Status.FEASIBLE)

    @property
    @unguarded
    def message(self) -> str:
        """What happened and what to try. Not available under `jit` or `vmap`."""
        self._require_concrete("message")
        status = np.asarray(self.status)
        if status.ndim == 0:
            return explain(self)
        codes, counts = np.unique(status, return_counts=True)
        tally = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
        summary = f"Of {status.size} members: {tally or 'none'}."
        for index in map(tuple, np.argwhere(~np.isin(status, _FINE))[:1]):
            member = jax.device_get(self)[index]
            summary += f" Member {', '.join(map(str, index))}: {explain(member)}"
        return summary

    @unguarded
    def __getitem__(self, index: Any) -> "Solution":
        """One member of a batch, or several. The index is as for `status`."""
        if not (shape := np.shape(self.status)):
            raise TypeError("This `Solution` is not a batch, so it has no members. Use its `x`.")
        xp: Any = jnp if is_traced(index) else np
        places = tuple(xp.broadcast_to(a, shape)[index] for a in np.indices(shape, sparse=True))
        return jax.tree.map(lambda leaf: _take(leaf, places), self)

    @unguarded
    def check(self) -> "Solution":
        """Return this solution if it succeeded, and otherwise raise `SolveError`.

        A batch succeeded if every member did, or if one won under `stop="first"`.
        """
        self._require_concrete("check()")
        status = np.asarray(self.status)
        won = (status == Status.STOPPED).any() and (status == Status.FEASIBLE).any()
        if not (won or (status == Status.FEASIBLE).all()):
            raise SolveError(self)
        return self

    def _require_concrete(self, name: str) -> None:
        if is_traced(self.status):
            raise TypeError(
                f"`{name}` needs concrete values. Under `jit` or `vmap`, use `status` or "
                "`success`, or return the solution and ask outside."
            )

    @unguarded
    def __repr__(self) -> str:
        if is_traced(self.status) or not isinstance(self.status, jax.Array | np.ndarray):
            return f"Solution(x={self.x!r}, status={self.status!r})"
        with np.printoptions(precision=6, threshold=12, edgeitems=3):
            x = jax.tree.map(np.asarray, self.x)
            if self.status.ndim:
                return f"Solution({self.message}\n  x={x!r})"
            return (
                f"Solution(status={Status(int(self.status)).name}, "
                f"violation={float(self.violation):.3g}, steps={int(self.steps)}, x={x!r})"
            )


def exportable(*kinds: Any) -> None:
    """Let named tuples pass through `jax.export`, under names that must never change."""
    for kind in kinds:
        jax.export.register_namedtuple_serialization(
            kind, serialized_name=f"cfpjax.{kind.__name__}"
        )


exportable(History)
jax.export.register_pytree_node_serialization(
    Solution,
    serialized_name="cfpjax.Solution",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: (),
    from_children=lambda _, children: Solution(*children),
)

_FINE = (Status.FEASIBLE, Status.STOPPED)


def _take(leaf: Any, places: tuple[Any, ...]) -> Any:
    return (jnp.asarray(leaf) if is_traced(places) else leaf)[places]
