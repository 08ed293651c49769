"""The stages of `minimize`, and the checks that turn their result into a verdict."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src.batching import Batch
from cfpjax._src.engine.job import Inputs, Job, Result, Rules, compiled
from cfpjax._src.engine.program import Program
from cfpjax._src.handover import price
from cfpjax._src.handover.method import Conic
from cfpjax._src.linalg.basics import divide, epsilon, largest, noise, norm, select
from cfpjax._src.linalg.operators import Dense
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Stage
from cfpjax._src.nearest import optimality
from cfpjax._src.nearest.descent import Descent, Proof
from cfpjax._src.nearest.duals import Duals, duals_from_engine, has_vector
from cfpjax._src.nearest.program import Extra, NearestProgram
from cfpjax._src.nearest.spectral import LEAST_UNKNOWNS, Spectral
from cfpjax._src.problem.blocks import Slabs
from cfpjax._src.problem.lifted import OnFirst
from cfpjax._src.problem.problem import Problem
from cfpjax._src.solution import UNFINISHED, Note, Solution, Status

_LEAST_PATIENCE = 60


class MinimumProgram(NearestProgram):
    """Its unknowns are `(x, level)`, and its constraints `(epigraph, the user's)`."""

    names = Program.names
    goal = "least"

    def stages(self, method: Any) -> Sequence[Stage]:
        if not isinstance(method, Auto | Conic):
            raise TypeError(f"`minimize` takes `Auto()` or `Conic()`, not {type(method).__name__}.")
        return super().stages(Descent())

    def jobs(self, batch: Batch | None, hosted: bool) -> Sequence[Job]:
        search, *rest = self.searches()
        jobs = [search._replace(spread="groups"), *rest]
        if isinstance(self.method, Conic):
            return self.plan.direct(jobs, hosted and batch is None)
        engines = self.plan.early(np.inf) if hosted else []
        run = functools.partial(self._by_gradients, bool(engines))
        first = Job(run, "groups", Spectral()._footprint(self.template.shape))
        return [first] * self._suits_gradients() + engines + jobs

    def _suits_gradients(self) -> bool:
        """Whether it has many unknowns, in at most one set that has a projection."""
        others = self.template.sets(self.template.specs)[1:]
        simple = all(isinstance(each, OnFirst) and each.is_simple for each in others)
        return simple and len(others) <= 1 and self.template.shape.unknowns > LEAST_UNKNOWNS

    def _by_gradients(
        self, engine_follows: bool, inputs: Inputs, previous: None, rules: Rules, axis: str | None
    ) -> Result:
        """Whatever makes it fail, the next stage has its turn."""
        shape, method = self.template.shape, Spectral()
        if engine_follows:
            step = price.step_time(shape, self.plan.size)
            worth = self.plan.patience(inputs, step, method.patience, np.inf)
            method = Spectral(jnp.maximum(worth, _LEAST_PATIENCE))
        result = self.search_by(method._stages(shape)[0], inputs, None, rules, axis)
        found = result.solution
        found.status = jnp.where(found.success, found.status, jnp.int32(UNFINISHED))
        return result

    def unpack(self, inputs: Inputs) -> tuple[Problem, Any, Array]:
        problem, method, max_steps = super().unpack(inputs)
        coarse = problem.coarse and problem.coarse._replace(
            problem=_set_aside(problem.coarse.problem)
        )
        return dataclasses.replace(_set_aside(problem), coarse=coarse), method, max_steps

    def _search(
        self, patience: Any, inputs: Inputs, previous: Result | None, rules: Rules, axis: str | None
    ) -> Result:
        """If it fails as the engine did, the lower of their feasible points is kept."""
        result = super()._search(patience, inputs, previous, rules, axis)
        if previous is None:
            return result
        problem, found, old = self.unpack(inputs)[0], result.solution, previous.solution
        new, before = (
            _objective(problem.with_objective(), self.template.unknowns.ravel(each.x))
            for each in (found, old)
        )
        keep = ~found.success & (old.violation <= problem.tol)
        keep &= (before < new) | (found.violation > problem.tol)
        x, violation = select(keep, (old.x, old.violation), (found.x, found.violation))
        return result._replace(solution=dataclasses.replace(found, x=x, violation=violation))

    def extra(
        self, inputs: Inputs, previous: Result | None, solution: Solution, answer: Any
    ) -> Any:
        problem = self.unpack(inputs)[0]
        first, *others = duals_from_engine(problem, answer).blocks
        proof = Proof.nothing(problem)._replace(
            bound=answer.bound, doubt=answer.doubt, ray=answer.ray
        )
        return Extra(Duals((first + 1, *others)), proof, solution.x, solution.status)

    @functools.cached_property
    def finish(self) -> Any:
        """`(inputs, result, differentiable) -> Solution`, in the terms of the user's call."""
        return compiled(self._finish, static_argnums=2)

    def _finish(self, inputs: Inputs, result: Result, differentiable: bool) -> Solution:
        found, (duals, proof, *_) = result
        unknowns, layout = self.template.unknowns, self.template.values
        problem = self.unpack(lax.stop_gradient(inputs))[0].with_objective()
        x = unknowns.ravel(found.x).at[-1].set(0)
        value, feasible = _objective(problem, x), found.violation <= problem.promised
        gap, blame = (
            jnp.where(found.success, proof.gap(value), jnp.inf),
            layout.ravel(found.conflict),
        )
        concave = proof.concave.at[0].add(_is_concave(problem, x))
        allowed = (
            20 * jnp.maximum(problem.promised, epsilon(x) ** 0.66) * jnp.maximum(jnp.abs(value), 1)
        )
        verdicts = {
            Status.NONCONVEX: concave.any() & (found.status != Status.INFEASIBLE),
            Status.UNBOUNDED: feasible & _falls_for_ever(problem, x, proof.ray),
            Status.STALLED: found.success & ~(gap <= allowed),
        }
        status = jnp.select([*verdicts.values()], [*map(jnp.int32, verdicts)], found.status)
        blame = jnp.where(verdicts[Status.NONCONVEX], divide(concave, concave.sum()), blame)
        success = status == Status.FEASIBLE
        pairs = zip(problem.blocks, duals.blocks, strict=True)
        multipliers = problem.join([norm(y) if has_vector(b) else jnp.abs(y) for b, y in pairs])
        if differentiable:
            x = self._with_derivative(problem, inputs, x, duals, success)
            value = _objective(self.unpack(inputs)[0].with_objective(), x)
        return dataclasses.replace(
            found,
            x=unknowns.unravel(x)[0],
            status=status,
            conflict=layout.unravel(blame)[1],
            notes=found.notes
            | jnp.where((blame[0] > 0) & (status != Status.INFEASIBLE), Note.OBJECTIVE, 0).astype(
                jnp.int32
            ),
            value=value,
            gap=jnp.where(success, gap, jnp.inf),
            multipliers=layout.unravel(jnp.where(success, multipliers, 0))[1],
        )

    def _with_derivative(
        self, problem: Problem, inputs: Inputs, x: Array, duals: Duals, success: Array
    ) -> Array:
        """The least point is the projection of one below it, by a depth that suits its scale."""
        length = jnp.where(largest(x) > 0, largest(x), 1)
        slope, nearby = (
            _slope(problem, y) for y in (x, x + 0.01 * length * noise(0, x.shape, x.dtype))
        )
        force = norm(slope) + jnp.nan_to_num(100 * norm(nearby - slope), posinf=0) / x.size**0.5
        duals = jax.tree.map(
            lambda each: each * jnp.where(force > 0, divide(length, force), 1), duals
        )

        def problem_of(own: Inputs) -> Problem:
            return dataclasses.replace(self.unpack(own[:-1])[0].with_objective(), start=own[-1])

        below = x.at[-1].set(-length)
        return optimality.differentiable(problem_of, [*inputs, below], x, duals, success)


def _set_aside(problem: Problem) -> Problem:
    """With a row that always holds in place of the objective."""
    objective, zero = problem.blocks[0], jnp.zeros_like(problem.start)
    idle = Slabs(Dense(zero[None]), zero[0] - jnp.inf, zero[0] + jnp.inf, objective.like, 0)
    return dataclasses.replace(problem, blocks=[idle, *problem.blocks[1:]], objective=objective)


def _objective(problem: Problem, x: Array) -> Array:
    return problem.blocks[0].evaluate(x.at[-1].set(0))[0][0]


def _slope(problem: Problem, x: Array) -> Array:
    return problem.blocks[0].evaluate(x)[1](jnp.ones(1, x.dtype))[:-1]


def _is_concave(problem: Problem, x: Array) -> Array:
    """Whether the objective lies above a long chord through `x`, as at a maximum.

    One that bends upward at `x`, as `1 / x` does, may do what it likes outside the set.
    """
    eps, move = epsilon(x), noise(0, x.shape, x.dtype).at[-1].set(0) * jnp.maximum(largest(x), 1)
    moves = jnp.stack([-move, move])
    ends, middle = jax.vmap(problem.values)(x + moves), _objective(problem, x)
    above = 2 * middle - ends[:, 0].sum() > eps**0.5 * largest(ends[:, 0]) + problem.tol
    rates = jax.vmap(functools.partial(_slope, problem))(x + eps**0.5 * moves) * move[:-1]
    straight = (rates[1] - rates[0]).sum() <= 16 * eps * jnp.abs(rates).sum()
    return above & (straight | (ends[:, 1:] <= problem.tol).all())


def _falls_for_ever(problem: Problem, x: Array, ray: Array) -> Array:
    """Whether the ray stays inside, to a tiny angle, and the objective's fall does not slow.

    It is followed a long way, where the rounding of its small entries matters. So it is also tried
    without them.
    """
    eps, ray = epsilon(x), divide(ray.at[-1].set(0), largest(ray[:-1]))
    angle, reach = min(eps**0.5, 3e-5), jnp.maximum(largest(x), 1)

    def holds(ray: Array) -> Array:
        far = x + reach / eps**1.5 * ray
        values, slopes = (
            problem.values(far),
            problem.row_norms(far).at[0].set(norm(_slope(problem, far))),
        )
        blur = angle * reach / eps**1.5 * slopes
        here, midway = _objective(problem, x), _objective(problem, x + reach / eps**0.75 * ray)
        inside = (values[1:] <= problem.tol + jnp.nan_to_num(blur[1:], posinf=0)).all()
        return (
            inside
            & (midway < here)
            & (midway - values[0] > jnp.maximum(blur[0], (here - midway) / 2))
        )

    rays = jnp.stack([ray, jnp.where(jnp.abs(ray) > 1e-3, ray, 0)])
    return lax.cond(ray.any(), lambda: lax.map(holds, rays).any(), lambda: jnp.array(False))
