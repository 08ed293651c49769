"""The state that one call of `project` or `minimize` leaves for the next, or that a user gives."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.engine.job import Inputs
from cfpjax._src.kkt import Iterate, Lagrangian
from cfpjax._src.kkt.equilibration import Scaling
from cfpjax._src.linalg.basics import finite
from cfpjax._src.methods.cuts import Cuts
from cfpjax._src.optimum.haugazeau import Haugazeau, Warm
from cfpjax._src.problem import reductions
from cfpjax._src.problem.problem import Problem
from cfpjax._src.programs import results
from cfpjax._src.programs.program import Program
from cfpjax._src.qp.pivoting import Basis
from cfpjax._src.route import Guess, Resuming, Structure, warm_kind
from cfpjax._src.solution import exportable

exportable(Basis, Cuts, Iterate, Scaling, Warm)


def cold(structure: Structure, problem: Problem) -> Any:
    """The state that holds nothing yet."""
    shape, kind = problem.shape, warm_kind(structure)
    if kind is Basis:
        assert structure.rows is not None
        return Basis.blank(structure.rows.rows, shape.unknowns, shape.dtype)
    if kind is Iterate:
        zeros = problem.split(jnp.zeros(shape.rows, shape.dtype))
        return iterate_at(structure, problem, problem.start, zeros)
    return Haugazeau()._warm(Haugazeau().init(problem.evaluate(problem.start)))


def given(program: Program, inputs: Inputs) -> Any:
    """What is of use in a call's warm start, or None. Cuts hold only for their own data."""
    (problem, method, _), template = program.unpack(inputs), program.template
    warm = method.warm if isinstance(method, Resuming) else None
    if isinstance(warm, Guess):
        duals = None if warm.duals is None else finite(problem.join(jax.tree.leaves(warm.duals)))
        return Guess(template.unknowns.ravel(warm.x), duals)
    if warm is None or not isinstance(warm, warm_kind(program.structure)):
        return None
    warm = results.converted(warm, template.unknowns.dtype)
    return warm.valid_for(template.digest(inputs)) if type(warm) is Warm else warm


def for_newton(structure: Structure, problem: Problem, guess: Guess) -> Iterate | None:
    duals = jnp.zeros_like(problem.bounds[0]) if guess.duals is None else guess.duals
    return iterate_at(structure, problem, guess.x, problem.split(duals))


def for_pivots(problem: Problem, rows: Problem, guess: Any) -> Basis | Array | None:
    """A basis as it is. From a `Guess`, 1 or -1 for each of the `rows` that it has at a bound."""
    if not isinstance(guess, Guess):
        return guess if isinstance(guess, Basis) else None
    _, lower, upper = rows.linearize(guess.x)
    values, sides = jnp.maximum(lower, -upper), jnp.where(upper < -lower, 1, -1)
    if guess.duals is None:
        return (sides * (values >= -problem.promised)).astype(values.dtype)
    pieces = reductions.by_value(problem, rows.split(values))
    pairs = zip(pieces, problem.split(guess.duals), strict=True)
    return rows.join([jnp.sign(duals) * (own == own.max(0)) for own, duals in pairs])


def iterate_at(
    structure: Structure, problem: Problem, x: Array, duals: Sequence[Array]
) -> Iterate | None:
    """Where Newton's method would go on from a candidate that it did not find."""
    if structure.is_polyhedral or structure.sites is None:
        return None
    y = Lagrangian(problem, structure.sites).multipliers(x, duals)
    return Iterate.cold(x, y, structure.sites)
