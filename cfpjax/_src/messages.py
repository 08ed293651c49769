"""A solution in words: what happened, and what to try."""

import zlib
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jax.experimental.multihost_utils import process_allgather

from cfpjax._src.node import PyTree
from cfpjax._src.status import Engine, Note, Status

if TYPE_CHECKING:
    from cfpjax._src.solution import Solution

_ENOUGH_DRAWS = 100
_BY = {
    Engine.LOOP: "",
    Engine.HIGHS: ", the last by HiGHS",
    Engine.CLARABEL: ", the last by Clarabel",
}
_UNTRIED = (
    " No conic engine ran. `method=cfpjax.Conic()` calls one, also under `jit`. It decides the "
    "problems with finite data that `cfpjax.describe` shows as read, if they fit its memory."
)
_NO_CENTRE = (
    " With `smoothing`, the set needs an interior, so write each equality with `Equal` or "
    "`Linear`. The best points must also be bounded."
)
_FOR_FLOAT64 = {
    True: " For float64, pass a float64 start.",
    False: ' For float64, call `jax.config.update("jax_enable_x64", True)` at start-up and pass a '
    "float64 start.",
}
_unread: dict[int, str] = {}


def note_of_unread(place: str) -> int:
    """A solution holds only numbers, so it gets a key to where the reading stopped."""
    key = 1 + zlib.crc32(place.encode()) % (2**31 // Note.UNREAD - 1)
    _unread[key] = place
    return key * Note.UNREAD


def largest_entries(
    tree: PyTree, most: int, root: str = "constraints"
) -> tuple[list[tuple[str, float]], int]:
    """The names and sizes of the largest positive entries, and how many more there are."""
    named, count = [], 0
    for path, leaf in jax.tree.leaves_with_path(tree):
        remote = isinstance(leaf, Array) and not (
            leaf.is_fully_addressable or leaf.is_fully_replicated
        )
        weights = np.asarray(process_allgather(leaf, tiled=True) if remote else leaf)
        count += int((weights > 0).sum())
        for flat in np.argsort(-weights, axis=None, kind="stable")[:most]:
            index = [int(each) for each in np.unravel_index(flat, weights.shape)]
            if weights.flat[flat] > 0:
                name = f"{root}{jax.tree_util.keystr(path)}{index if index else ''}"
                named.append((name, float(weights.flat[flat])))
    return sorted(named, key=lambda pair: -pair[1])[:most], max(count - most, 0)


def _listed(tree: PyTree, root: str = "constraints", form: str = "{}") -> str:
    named, more = largest_entries(tree, 8, root)
    return ", ".join(form.format(*each) for each in named) + (f" and {more} more" if more else "")


def _success(solution: "Solution", after: str) -> str:
    if solution.slack is not None:
        advice = _listed(solution.slack, form="{} by {:.3g}")
        return (
            f"Loosen {advice}. Then `x` is feasible."
            if advice
            else "Nothing conflicts: `x` is feasible."
        )
    if solution.value is not None:
        value, gap = float(solution.value), float(solution.gap)
        return f"Optimal {after}: the objective is {value:.8g}, within {gap:.1g}."
    if solution.effective_size is not None:
        worth = f"The draws are worth about {float(solution.effective_size):.0f} independent ones."
        draws = np.prod(jax.tree.leaves(solution.x)[0].shape[:2])
        if solution.effective_size >= min(_ENOUGH_DRAWS, draws / 4):
            return worth
        return f"Warning: the chains have not mixed, and may be far from uniform. {worth}"
    return f"Feasible {after}: the largest constraint value is {float(solution.violation) + 0:.3g}."


def _above(violation: float) -> str:
    return f"{2 * violation:.0e}"


def explain(solution: "Solution") -> str:
    place = _unread.get(int(solution.notes) // Note.UNREAD)
    unread = f" No engine had the whole problem, as the reading stopped at {place}."
    return _outcome(solution) + unread * (place is not None)


def _outcome(solution: "Solution") -> str:
    steps, violation = int(solution.steps), float(solution.violation) + 0.0  # Never -0.
    after = f"after {steps} step{'s' * (steps != 1)}"
    best = f"The best point found has violation {violation:.3g}."
    notes, engine = int(solution.notes), Engine(int(solution.engine))
    after += _BY[engine]
    loosened = solution.slack is not None
    is_optimum = loosened or solution.duals is not None
    is_smoothed = is_optimum and notes & Note.NEEDS_INTERIOR
    untried = "" if notes & Note.TRIED or is_smoothed else _UNTRIED
    blamed = _listed(solution.conflict, "keep" if loosened else "constraints")
    blamed = "the objective" if notes & Note.OBJECTIVE else blamed
    has_point = notes & Note.HAS_POINT or violation <= 0
    is_known = has_point or solution.effective_size is not None
    empty = "" if is_known else f" The set{' to `keep`' * loosened} may also be empty."
    if is_optimum and solution.status in (Status.MAX_STEPS, Status.STALLED):
        best = "`x` is feasible." if has_point else best
        best += " It has not been shown to be optimal."
    dtype = min(
        (np.real(leaf).dtype for leaf in jax.tree.leaves(solution.x)), key=lambda a: a.itemsize
    )
    single = dtype.itemsize < 8
    wider = _FOR_FLOAT64[jax.config.read("jax_enable_x64")] * single
    match Status(int(solution.status)):
        case Status.FEASIBLE if notes & Note.ROUNDED:
            return (
                f"{_success(solution, after)} The answer met `tol` in float64. Rounding it to "
                f"{dtype} leaves a miss of {violation:.2g} where a constraint has no room."
            )
        case Status.FEASIBLE:
            return _success(solution, after)
        case Status.STALLED if notes & Note.ROUNDED and violation < np.inf:
            return (
                f"Stalled {after}: `x` is the answer as nearly as {dtype} can hold it and its "
                f"data, but its violation is {violation:.3g}. `tol={_above(violation)}` would "
                f"work.{wider}"
            )
        case Status.UNBOUNDED if solution.value is None:
            return "Unbounded: the set has no end, so it cannot be sampled. Add a `Box`."
        case Status.UNBOUNDED:
            return "Unbounded: the objective falls for ever. Check its sign, or add a bound."
        case Status.INFEASIBLE:
            advice = (
                "Move one of them from `keep` to `constraints`; `conflict` has their weights."
                if loosened
                else "Loosen or remove one of them; `conflict` has their weights, and "
                "`cfpjax.loosen` finds the least change."
            )
            return (
                f"Infeasible: no feasible point lies within {float(solution.radius):.3g} of the "
                f"start. In conflict: {blamed}. {advice} {best}"
            )
        case Status.MAX_STEPS:
            # From another point, the nearest would be another question.
            may_resume = not is_optimum or solution.gap is not None
            advice = f"Raise `max_steps` or `tol`{', or start again from `x`' * may_resume}."
            centre = _NO_CENTRE if is_smoothed else ""
            return f"Out of steps {after}. {best} {advice}{empty}{centre}{untried}"
        case Status.STALLED if is_smoothed:
            return f"Stalled {after}. {best}{_NO_CENTRE}"
        case Status.STALLED if notes & Note.NEEDS_INTERIOR:
            return (
                "`x` is feasible, but no interior was found to draw from. Write each equality with "
                f"`Equal` or `Linear`{', or use float64' * single}."
            )
        case Status.STALLED:
            advice = (
                f"Raise `tol`, or rescale the {'problem' if has_point else 'constraints'}.{empty}"
            )
            if not (has_point or is_optimum) and violation < np.inf:
                advice = f"`tol={_above(violation)}` would work. {advice}"
            advice += "" if is_optimum else wider  # An optimum was sought in float64 already.
            return (
                f"Stalled {after}: the precision allows no more progress. {best} {advice}{untried}"
            )
        case Status.NONFINITE:
            sound = solution.value is None or np.isfinite(solution.value) or violation == np.inf
            other = "the start" if sound else "the objective"
            return (
                f"NaN or infinity {after}, in the value or derivative of "
                f"{blamed or other}. Check the start and the data. Start "
                f"inside the function's domain, or add the domain as another constraint.{untried}"
            )
        case Status.NONCONVEX if notes & Note.OBJECTIVE or not (blamed or solution.value is None):
            return (
                "Not convex: the objective bends downward somewhere. Check its signs. If it is "
                "convex only for positive unknowns or definite matrices, add that constraint: "
                f"`Box(lower=0)` or `lambda S: -eigvalsh(S)`. {best}"
            )
        case Status.NONCONVEX if notes & Note.CONCAVE:
            return (
                f"Not convex: {blamed} reads as concave, so its sign is likely "
                f"flipped. Every value must be convex, and <= 0 where it holds. {best}"
            )
        case Status.NONCONVEX:
            return (
                f"Not convex: {blamed} fell below a tangent of its own. Check "
                f"the sign: every value must be convex, and <= 0 where it holds. {best}"
            )
        case Status.STOPPED:
            return f"Stopped {after}, because another start succeeded first. {best}"
