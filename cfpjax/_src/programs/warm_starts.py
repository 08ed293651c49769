"""The state that one call of `project` or `minimize` leaves for the next."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.kkt import Iterate, Lagrangian
from cfpjax._src.kkt.equilibration import Scaling
from cfpjax._src.methods.cuts import Cuts
from cfpjax._src.optimum.haugazeau import Haugazeau, Warm
from cfpjax._src.problem.problem import Problem
from cfpjax._src.qp.pivoting import Basis
from cfpjax._src.route import Structure, warm_kind
from cfpjax._src.solution import exportable

exportable(Basis, Cuts, Iterate, Scaling, Warm)


def cold(structure: Structure, problem: Problem) -> Any:
    """The state that holds nothing yet."""
    shape, kind = problem.shape, warm_kind(structure)
    if kind is Basis:
        return Basis.blank(shape.rows, shape.unknowns, shape.dtype)
    if kind is Iterate:
        zeros = problem.split(jnp.zeros(shape.rows, shape.dtype))
        return iterate_at(structure, problem, problem.start, zeros)
    return Haugazeau()._warm(Haugazeau().init(problem.evaluate(problem.start)))


def iterate_at(
    structure: Structure, problem: Problem, x: Array, duals: list[Array]
) -> Iterate | None:
    """Where Newton's method would go on from a candidate that it did not find."""
    if structure.is_polyhedral or structure.sites is None:
        return None
    y = Lagrangian(problem, structure.sites).multipliers(duals)
    return Iterate.cold(x, y, structure.sites)


def require_fit(blank: Any, warm: Any) -> None:
    """A state of another kind is ignored. One of this kind must have the problem's shapes."""
    if type(warm) is type(blank) and _types(warm) != _types(blank):
        raise ValueError(
            "`warm_start` is the solution of a problem with other shapes or another dtype. "
            "Begin again with `warm_start=True`."
        )


def _types(tree: Any) -> Any:
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]
