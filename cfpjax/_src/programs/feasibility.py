"""A problem, a method and options as compiled stages, for any data of the same shapes."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh

from cfpjax._src import route, verify
from cfpjax._src.batching import Batch
from cfpjax._src.engine import loop
from cfpjax._src.engine.job import Inputs, Job, Result, Rules
from cfpjax._src.engine.options import Options, batch_axes
from cfpjax._src.engine.rules import Recording, parts
from cfpjax._src.linalg.basics import select
from cfpjax._src.methods import polyhedral
from cfpjax._src.methods.base import Method, Stage
from cfpjax._src.methods.conic import MEMORY_LIMIT
from cfpjax._src.methods.rounding import in_own_dtypes
from cfpjax._src.node import PyTree
from cfpjax._src.optimum.multipliers.method import Feasibility
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.problem.template import Template, is_spec
from cfpjax._src.programs.pipeline import Pipeline
from cfpjax._src.route import Context, Kind, Step, Structure, costs
from cfpjax._src.route.costs import Patience
from cfpjax._src.route.structure import Question
from cfpjax._src.solution import History, Solution
from cfpjax._src.status import UNFINISHED, Status

if TYPE_CHECKING:
    from cfpjax._src.programs.handover import Handover

_MOST_HISTORY_BYTES = 2**32
_FAILURES = Status.MAX_STEPS, Status.STALLED, Status.NONFINITE, Status.NONCONVEX


class Program:
    """Everything about a call that does not depend on the values in its arrays.

    Its `inputs` are the template's, then the method's numeric options, then `[tol, max_steps]`.
    """

    def __init__(self, tree: PyTree, options: Options) -> None:
        *problem, method = tree
        if not isinstance(method, Method):
            raise TypeError(
                f"`method` must be a method object, such as `cfpjax.Bundle()`, not {method!r}."
            )
        self.options, self.method = options, method
        self._axes, self._members = axes, _ = batch_axes(problem, options)
        leaves, treedef = jax.tree.flatten(problem)
        remaining = iter(axes)
        leaves = [_without(each, next(remaining)) if is_spec(each) else each for each in leaves]
        with self._ambient():
            self.template = Template(jax.tree.unflatten(treedef, leaves), *options.names)
        self.count = len(axes)

    def build(self) -> None:
        """The rest of the set-up, which a program that only brings new data never needs."""
        with self._ambient():
            self.template.inspect()
        self._check_history(self._members or 1)
        route.stages(self.structure, self.method)

    @property
    def goal(self) -> Question:
        return "any"

    @functools.cached_property
    def structure(self) -> Structure:
        limit = getattr(self.method, "memory_limit", None)
        limit = MEMORY_LIMIT if limit is None else limit
        return Structure(self.template, self.goal, limit, self._ambient, self.options.in_training)

    @functools.cached_property
    def handover(self) -> "Handover":
        """Its machinery is imported when the first one comes."""
        from cfpjax._src.programs.handover import Handover

        return Handover(self)

    @functools.cached_property
    def pipeline(self) -> Pipeline:
        options, members = self.options, self._members
        extra = len(self.template.captured) + sum(map(is_spec, jax.tree.leaves(self.method))) + 1
        batch = Batch((*self._axes, *[None] * extra), options.race, options.mesh)
        return Pipeline(self.jobs, None if members is None else batch, members, options.progress)

    def result(self, inputs: Inputs, traced: bool) -> Result:
        """The pipeline's, with no derivative. An entry point attaches its own."""
        if traced:
            return self.pipeline.transformable(lax.stop_gradient(inputs))
        return self.pipeline(inputs)

    def release(self) -> None:
        """Drop the compiled code. JAX keeps a trace while its function lives, and ours hold us."""
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                vars(self).pop(name, None)

    def _ambient(self) -> Any:
        """On a mesh, each device runs the functions by itself, whatever mesh surrounds the call."""
        own = self.options.mesh is not None
        return jax.sharding.use_abstract_mesh(
            AbstractMesh((), ()) if own else jax.sharding.get_abstract_mesh()
        )

    def context(self, batch: Batch | None, hosted: bool) -> Context:
        options = self.options
        hosted = hosted and not options.in_training
        call = Context(self.method, hosted, bool(options.history), options.engine_decides)
        if batch is None:
            return call
        pairs = zip(self.template.specs, batch.axes, strict=False)
        own = sum(spec.size for spec, axis in pairs if axis is not None)
        return call._replace(batched=True, race=batch.race, own_entries=own)

    def jobs(self, batch: Batch | None, hosted: bool) -> Sequence[Job]:
        return [*map(self._job, route.route(self.structure, self.context(batch, hosted)))]

    @functools.cached_property
    def _job(self) -> Callable[[Step], Job]:
        """Routes share the jobs that they have in common, and so their traces."""
        return functools.cache(lambda step: self.job(step).traced_once())

    def job(self, step: Step) -> Job:
        """The code for one step of the route. A subclass adds the kinds of its own question."""
        shape = self.template.shape
        match step.kind:
            case Kind.LOOP:
                method, careful, *_ = route.stages(self.structure, self.method)[step.number]
                run = functools.partial(self.run, step.number, step.patience)
                return Job(run, "turns" if careful else "lanes", method._footprint(shape))
            case Kind.PIVOTS:
                return Job(self.by_pivots, "groups", shape.rows * shape.unknowns, shares_work=False)
            case Kind.NEWTON:
                assert self.structure.sites is not None and step.patience is not None
                stage = Stage(Feasibility(self.structure.sites), False, step.patience.most)
                run = functools.partial(self._continued, stage, UNFINISHED)
                return Job(run, "turns", stage.method._footprint(shape))
            case Kind.ENGINE:
                return Job(lambda *args: self.handover.early(step, *args), on_host=(UNFINISHED,))
            case Kind.LAST_RESORT:
                return Job(lambda *args: self.handover.last_resort(*args), on_host=_FAILURES)
            case Kind.CALLBACK:
                return self.handover.job(last=step.final)
        raise AssertionError(f"{type(self).__name__} has no job for {step.kind}.")

    def density(self, inputs: Inputs) -> Any:
        return costs.density(self.template.data(inputs))

    def steps_for(self, patience: Patience, inputs: Inputs) -> Any:
        if patience.least == patience.most:
            return patience.most
        return self.structure.price.steps(patience, self.density(inputs))

    def by_pivots(
        self, inputs: Inputs, previous: Result | None, _: Rules, axis: str | None
    ) -> Result:
        problem, _method, max_steps = self.unpack(inputs)
        solution = polyhedral.solve_qp(problem, self.begin(problem, previous), max_steps, axis)[0]
        return Result(self.present(problem, _verified(problem, solution, UNFINISHED, axis)))

    def conclude(
        self,
        problem: Problem,
        begun: Solution,
        candidate: verify.Candidate,
        offered: Array | None,
        *,
        previous: Result | None = None,
    ) -> Result:
        """A success if the verifier finds one, and the better of the candidate and `begun`.

        `offered` says whether the stage claims a success. It is None if that is known not to be so.
        """
        violation, solved = worst(problem.values(candidate.x)), jnp.array(False)
        if offered is not None:
            feasible = violation <= problem.tol
            solved = offered & feasible & verify.is_clear(problem, candidate.x, feasible)
        better = solved | (violation < begun.violation) | (previous is None)
        x, violation = select(better, (candidate.x, violation), (begun.x, begun.violation))
        status = jnp.where(solved, jnp.int32(Status.FEASIBLE), begun.status)
        conflict = jnp.where(solved, 0, begun.conflict)
        solution = dataclasses.replace(
            begun, x=x, status=status, violation=violation, conflict=conflict
        )
        return Result(self.present(problem, solution))

    def unpack(self, inputs: Inputs) -> tuple[Problem, Method, Array]:
        """The problem, the method and `max_steps`."""
        *inputs, limits = inputs
        end = self.count + len(self.template.captured)
        options = iter(inputs[end:])
        method = jax.tree.map(lambda leaf: next(options) if is_spec(leaf) else leaf, self.method)
        return self.template.problem(inputs[:end], limits[0]), method, limits[1].astype(jnp.int32)

    def run(
        self,
        index: int,
        patience: Patience | None,
        inputs: Inputs,
        previous: Result | None,
        rules: Rules,
        axis: str | None,
    ) -> Result:
        stages = route.stages(self.structure, self.unpack(inputs)[1])
        stage, refused = stages[index], UNFINISHED if index + 1 < len(stages) else Status.STALLED
        if patience is not None:
            steps, guess = self.steps_for(patience, inputs), self.structure.price.is_a_guess
            stage = stage._replace(patience=steps, on_credit=guess)
        return self._continued(stage, refused, inputs, previous, rules, axis)

    def _continued(
        self,
        stage: Stage,
        refused: int,
        inputs: Inputs,
        previous: Result | None,
        rules: Rules,
        axis: str | None,
    ) -> Result:
        """`refused` is the status of a point that is feasible only by rounding."""
        problem, _method, max_steps = self.unpack(inputs)
        if previous is not None:
            problem = dataclasses.replace(problem, aims_inside=self.was_refused(problem, previous))
        solution, _ = run_stage(
            stage, problem, self.begin(problem, previous), max_steps, rules, axis
        )
        return Result(self.present(problem, _verified(problem, solution, refused, axis)))

    def was_refused(self, problem: Problem, previous: Result) -> Array | bool:
        """Whether the last stage's point was feasible only by rounding. The next starts afresh."""
        return self.goal == "any" and previous.solution.violation <= problem.tol

    def begin(self, problem: Problem, previous: Result | None) -> Solution:
        """The flat solution that a stage starts from."""
        unknowns, x, history = self.template.unknowns, problem.start, None
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        conflict = jnp.zeros(problem.shape.rows, x.dtype)
        if previous is not None:
            history = previous.solution.history
            if history is not None and history.iterates is not None:
                history = history._replace(iterates=jax.vmap(unknowns.ravel)(history.iterates))
            last = unknowns.ravel(previous.solution.x), previous.solution.violation
            x, violation = select(self.was_refused(problem, previous), (x, zero + jnp.inf), last)
            return dataclasses.replace(
                previous.solution,
                x=x,
                violation=violation,
                history=history,
                radius=zero,
                conflict=conflict,
            )
        if self.options.history:
            log = jnp.full(self.options.length, jnp.nan, x.dtype)
            keeps_points = self.options.history == "iterates"
            history = History(log, log, jnp.outer(log, x) if keeps_points else None)
        return Solution(
            x, jnp.int32(UNFINISHED), zero, count, count, history, zero, conflict, count
        )

    def present(self, problem: Problem, solution: Solution) -> Solution:
        """A flat solution in the user's structures and dtypes."""
        solution = in_own_dtypes(problem, solution)
        unknowns, history = self.template.unknowns, solution.history
        if history is not None and history.iterates is not None:
            history = history._replace(iterates=unknowns.unravel(history.iterates))
        conflict = self.template.values.unravel(solution.conflict)
        return dataclasses.replace(
            solution, x=unknowns.unravel(solution.x), history=history, conflict=conflict
        )

    def _check_history(self, members: int) -> None:
        unknowns = self.template.unknowns
        width = 2 + unknowns.size * (self.options.history == "iterates")
        size = members * self.options.length * width * unknowns.dtype.itemsize
        if size > _MOST_HISTORY_BYTES:
            raise ValueError(
                f"The history would take {size / 2**30:.1f} GiB, because it has room for "
                f"{self.options.length - 1} steps. Set a smaller `max_steps`."
            )


def run_stage(
    stage: Stage,
    problem: Problem,
    begun: Solution,
    max_steps: Array,
    rules: Rules,
    axis: str | None,
) -> tuple[Solution, Any]:
    method, own = parts(stage, max_steps)
    return loop.run(method, [*own, *rules, Recording()], problem, begun, axis)


def _verified(problem: Problem, solution: Solution, otherwise: int, axis: str | None) -> Solution:
    clear = verify.is_clear(problem, solution.x, solution.success, axis)
    return dataclasses.replace(
        solution, status=jnp.where(clear, solution.status, jnp.int32(otherwise))
    )


def _without(spec: jax.ShapeDtypeStruct, axis: int | None) -> jax.ShapeDtypeStruct:
    return spec if axis is None else spec.update(shape=spec.shape[:axis] + spec.shape[axis + 1 :])
