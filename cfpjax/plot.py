"""Pictures of a solve. This module needs matplotlib, the `plot` extra."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from cfpjax._src.engine.options import Options, limits
from cfpjax._src.messages import largest_entries
from cfpjax._src.methods.auto import Auto
from cfpjax._src.node import PyTree
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.feasibility import ANY_POINT
from cfpjax._src.solution import History, Solution

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import ListedColormap
except ImportError:
    raise ImportError("`cfpjax.plot` needs matplotlib: `pip install matplotlib`.") from None

__all__ = ["bars", "convergence", "region"]

_PIXELS = 400
_MOST_OUTLINES = 24


def convergence(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution], *, ax: Axes | None = None
) -> Axes:
    """Draw the violation against the step, for solutions made with `history=True`.

    A mapping gives each its label, and a batch draws a line for each member. A violation of zero
    or less is drawn at the floor of the logarithmic axis.
    """
    named: list[tuple[str | None, Solution]]
    if isinstance(solutions, Mapping):
        named = list(solutions.items())
    else:
        named = [(None, s) for s in ([solutions] if isinstance(solutions, Solution) else solutions)]
    curves = [np.atleast_2d(_history(solution).violation) for _, solution in named]
    floor = min((curve[curve > 0].min(initial=1) for curve in curves), default=1) / 10
    ax = ax or plt.subplots(layout="constrained")[1]
    for index, ((label, _), members) in enumerate(zip(named, curves, strict=True)):
        for member, curve in enumerate(members):
            shown = np.maximum(curve[~np.isnan(curve)], floor)
            style: dict[str, Any] = {"color": f"C{index}", "marker": "o", "markevery": [-1]}
            ax.semilogy(shown, label=None if member else label, **style)
    ax.set(xlabel="step", ylabel="largest constraint value")
    ax.grid(alpha=0.3)
    if isinstance(solutions, Mapping):
        ax.legend()
    return ax


def region(
    constraints: PyTree,
    solution: Solution | None = None,
    args: Any = (),
    *,
    window: tuple[tuple[float, float], tuple[float, float]] | None = None,
    cuts: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the feasible region of a problem with two unknowns.

    Args:
        solution: With `history="iterates"`, its path is drawn. Otherwise just its point.
        window: `((left, right), (bottom, top))`. By default it fits the path.
        cuts: Draw the cut from the most violated constraint at each iterate.
    """
    like = np.zeros(2) if solution is None else solution.x
    count = sum(np.size(leaf) for leaf in jax.tree.leaves(like))
    if count != 2:
        raise ValueError(f"`region` draws one solve in two unknowns, but `x` has {count} entries.")
    program, inputs, _ = prepare(
        ANY_POINT, like, constraints, args, Auto(), limits(None, None), Options()
    )
    problem, ravel = program.unpack(inputs)[0], program.template.unknowns.ravel
    path = np.asarray(problem.start)[None]
    if solution is not None and solution.history and solution.history.iterates is not None:
        path = np.asarray(jax.vmap(ravel)(solution.history.iterates))
        path = path[np.isfinite(path).all(1)]
    if window is None:
        middle, half = (path.max(0) + path.min(0)) / 2, 0.9 * np.ptp(path, axis=0).max() or 2
        window = (middle[0] - half, middle[0] + half), (middle[1] - half, middle[1] + half)

    axes = np.meshgrid(*(np.linspace(*ends, _PIXELS, dtype=path.dtype) for ends in window))
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(problem.values)))(np.stack(axes, -1)))
    ax = ax or plt.subplots(layout="constrained")[1]
    inside = np.where((values <= problem.tol).all(-1), 1, np.nan)
    extent = (*window[0], *window[1])
    ax.imshow(inside, ListedColormap(["#b9dfc4"]), origin="lower", extent=extent)
    for value in np.moveaxis(values, -1, 0)[:_MOST_OUTLINES]:
        if (value <= problem.tol).any() and (value > problem.tol).any():
            ax.contour(*axes, value, [problem.tol], colors="0.45", linewidths=0.8)
    if solution is not None:
        for index, x in enumerate(path[:-1][:_MOST_OUTLINES] if cuts else []):
            normal, distance = map(np.asarray, problem.evaluate(x).cut())
            if np.isfinite(normal).all() and normal.any():
                foot, label = x - distance * normal, None if index else "cuts"
                along = foot + np.array([-normal[1], normal[0]])
                ax.axline(tuple(foot), tuple(along), color="C1", ls="--", lw=0.8, label=label)
        ax.plot(*path.T, "o-", color="C0", markersize=4, label="iterates")
        ax.plot(*np.asarray(problem.start), "*", color="C3", markersize=13, label="result")
        ax.legend()
    ax.set(xlim=window[0], ylim=window[1], xlabel="$x_1$", ylabel="$x_2$")
    return ax


def bars(found: Solution | PyTree, *, most: int = 20, ax: Axes | None = None) -> Axes:
    """Draw the largest entries of a conflict or a slack as labelled bars.

    Args:
        found: A solution, whose slack or else conflict is drawn, or either of those itself.
        most: How many bars to draw at most.
        ax: Where to draw. By default, in a new figure.
    """
    label = "size"
    if isinstance(found, Solution):
        if np.ndim(found.status):
            raise ValueError("`bars` draws one solve. Take one member of the batch.")
        loosened = found.slack is not None and found.success
        found, label = (
            (found.slack, "slack") if loosened else (found.conflict, "weight in the conflict")
        )
    named, more = largest_entries(found, most, root="")
    names = [name.replace("['", " ").replace("']", "").strip() or "constraint" for name, _ in named]
    ax = ax or plt.subplots(figsize=(6, 1.2 + 0.28 * len(named)), layout="constrained")[1]
    drawn = ax.barh(range(len(named)), [size for _, size in named], color="C3")
    ax.bar_label(drawn, fmt="%.3g", padding=3)
    ax.set_yticks(range(len(named)), names)
    ax.set_xlabel(label + (f" ({more} smaller ones are left out)" if more else ""))
    ax.invert_yaxis()
    ax.margins(x=0.15)
    return ax


def _history(solution: Solution) -> History:
    if solution.history is None:
        raise ValueError("This solution has no history. Solve with `history=True`.")
    return solution.history
