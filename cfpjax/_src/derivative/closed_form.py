"""The projection onto one set that has a closed form. JAX differentiates that by itself."""

from jax import Array

from cfpjax._src.derivative.tangent import Outputs
from cfpjax._src.linalg.basics import finite, norm
from cfpjax._src.problem.problem import Problem


def closed_form_duals(problem: Problem, x: Array) -> Array:
    assert problem.objective is not None
    normal = -problem.objective.evaluate(x)[1]
    return normal if problem.blocks[0].affine else norm(normal)[None]


def of_closed_form(problem: Problem) -> Outputs:
    x = finite(problem.blocks[0].project(problem.start))
    return x, closed_form_duals(problem, x), None
