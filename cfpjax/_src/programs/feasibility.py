"""A problem, a method and options as compiled stages, for any data of the same shapes."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh

from cfpjax._src import jaxprs, route, settings, verify
from cfpjax._src.batching import Batch
from cfpjax._src.engine import loop, progress
from cfpjax._src.engine.job import Inputs, Job, Result, Rules, compiled
from cfpjax._src.engine.options import Options, batch_axes
from cfpjax._src.engine.rules import Recording, parts
from cfpjax._src.linalg.basics import select
from cfpjax._src.methods import polyhedral
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import Method, Stage, checked_step
from cfpjax._src.methods.conic import MEMORY_LIMIT, Conic
from cfpjax._src.node import PyTree, is_traced
from cfpjax._src.optimum.multipliers.method import Feasibility
from cfpjax._src.problem.problem import Problem, worst
from cfpjax._src.problem.template import Template, is_spec
from cfpjax._src.programs import results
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


@dataclasses.dataclass(eq=False, repr=False)
class Program:
    """Everything about a call that does not depend on the values in its arrays.

    Its `inputs` are the template's, then the method's numeric options, then `[tol, max_steps]`.
    An entry point gets the program in its caller's dtype, and a `working` twin does the solving.
    """

    template: Template
    method: Method
    options: Options
    axes: Sequence[int | None]
    """The batch axis of each array that the caller gave."""
    members: int | None = None
    plain: "Program | None" = None
    """If this is a twin in float64, the program in the caller's dtype."""

    fields_with_derivative: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def of(cls, tree: PyTree, options: Options) -> Self:
        """Trace the functions of `(x0, constraints, args, goal, method)`."""
        *problem, method = tree
        if not isinstance(method, Method):
            raise TypeError(
                f"`method` must be a method object, such as `cfpjax.Bundle()`, not {method!r}."
            )
        axes, members = batch_axes(problem, options)
        leaves, treedef = jax.tree.flatten(problem)
        remaining = iter(axes)
        leaves = [_without(each, next(remaining)) if is_spec(each) else each for each in leaves]
        with _on_mesh_of(options):
            problem = jax.tree.unflatten(treedef, leaves)
            template = Template(problem, *options.names, options.precision)
        return cls(template, method, options, axes, members)

    def build(self) -> None:
        """The rest of the set-up, which a program that only brings new data never needs."""
        with self._ambient():
            self.template.inspect()
            self.template = self.template.widened(self.template.unknowns.dtype)
        self._check_history(self.members or 1)
        route.stages(self.structure, self.method)

    @property
    def working(self) -> Self:
        """In float64, where the route wants that and the platform has it."""
        return self._wide if settings.has_float64() else self

    @functools.cached_property
    def _wide(self) -> Self:
        call = self.context(None, hosted=False)
        if not route.wants_float64(self.structure, call) or self.needs_its_trace:
            return self
        with self._ambient():
            wide = self.template.widened(np.float64)
        if wide is self.template or any(each.rigid for each in wide.traces.values()):
            return self
        return dataclasses.replace(self, template=wide, plain=self)

    def answer(self, inputs: Inputs) -> Solution:
        """For a plain call on concrete arrays."""
        return self.working.pipeline(None, hosted=True)(inputs).solution

    def run(self, inputs: Inputs, batch: Batch | None, hosted: bool) -> Result:
        """The body of the primitive. `batch` is that of a `vmap` around it."""
        return self.working.pipeline(batch, hosted)(inputs)

    @property
    def runs_in_python(self) -> bool:
        """Whether `run` can take concrete arrays, and compile nothing the second time."""
        return True

    @functools.cached_property
    def outputs(self) -> Result:
        """The shapes that `run` gives for one call. It raises any error of the route's."""
        working = self.working
        working.pipeline(None, hosted=False)
        with working._ambient():
            return jax.eval_shape(compiled(working._blank), working.specs)

    def _blank(self, inputs: Inputs) -> Result:
        solution = results.narrowed(self.template, self.begin(self.unpack(inputs)[0], None))
        leading = () if self.members is None else (self.members,)
        return Result(jax.tree.map(lambda a: jnp.broadcast_to(a, leading + a.shape), solution))

    @functools.cached_property
    def needs_its_trace(self) -> bool:
        """Whether its stages can only be traced inside the caller's own trace.

        That is so if a function has a collective, or if code that we cannot trace ahead, a custom
        derivative or a method's step, closes over a tracer. Trying it also raises its errors.
        """
        traces, named = self.template.traces.values(), not isinstance(self.method, Auto | Conic)
        named &= self.goal == "any"
        if any(jaxprs.has_collectives(trace.jaxpr) for trace in traces):
            return True
        if not (named or any(trace.has_own_rules for trace in traces)):
            return False

        def one_step(inputs: Inputs) -> Any:
            problem, method, _ = self.unpack(inputs)
            point = method._evaluate(problem, problem.start)
            slope = problem.objective and problem.objective.evaluate(point.x)
            move = named and checked_step(method, point, method.init(point)).x
            return point.gradient(point.values), slope, move

        with self._ambient(), settings.tracing():
            return is_traced(jax.make_jaxpr(one_step)(self.specs).consts)

    @property
    def specs(self) -> list[Any]:
        """Those of the inputs of one solve."""
        options = filter(is_spec, jax.tree.leaves(self.method))
        return [*self.template.specs, *options, jax.ShapeDtypeStruct((2,), jnp.float32)]

    def differentiable(self, hosted: bool, inputs: Inputs, words: Array) -> tuple[Any, Array]:
        """The `fields_with_derivative` as functions of the inputs, and whether to trust those."""
        raise NotImplementedError

    @functools.cached_property
    def effects(self) -> frozenset[Any]:
        own = [trace.effects for trace in self.template.traces.values()]
        return frozenset().union(*own, *[progress.effects()] * self.options.progress)

    @functools.cached_property
    def compiled_bodies(self) -> dict[Any, Any]:
        """For primitives that meet concrete arrays."""
        return {}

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

    def pipeline(self, batch: Batch | None, hosted: bool) -> Pipeline:
        key = batch, hosted, settings.platform()
        if (known := self._pipelines.get(key)) is None:
            if self.members is not None:
                shared = [None] * (len(self.specs) - len(self.axes))
                batch = Batch(
                    (*self.axes, *shared), self.members, self.options.race, self.options.mesh
                )
            jobs = [*map(self._job, route.route(self.structure, self.context(batch, hosted)))]
            known = self._pipelines[key] = Pipeline(jobs, batch, hosted, self.options.progress)
        return known

    @functools.cached_property
    def _pipelines(self) -> dict[Any, Pipeline]:
        return {}

    def release(self) -> None:
        """Drop the compiled code. JAX keeps a trace while its function lives, and ours hold us."""
        if (wide := vars(self).get("_wide", self)) is not self:
            wide.release()
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                vars(self).pop(name, None)

    @contextlib.contextmanager
    def _ambient(self) -> Iterator[None]:
        """For looking at the problem outside any stage."""
        with _on_mesh_of(self.options), jax.enable_x64(self.template.x64):
            yield

    def context(self, batch: Batch | None, hosted: bool) -> Context:
        options = self.options
        hosted = hosted and not options.in_training
        call = Context(self.method, hosted, bool(options.history), options.engine_decides)
        if batch is None:
            return call
        pairs = zip(self.template.specs, batch.axes, strict=False)
        own = sum(spec.size for spec, axis in pairs if axis is not None)
        return call._replace(batched=True, race=batch.race, own_entries=own)

    def _job(self, step: Step) -> Job:
        owner = (
            self.plain if self.plain and route.is_plain(self.structure, self.method, step) else self
        )
        return owner.job(step)._replace(x64=owner.template.x64)

    def job(self, step: Step) -> Job:
        """The code for one step of the route. A subclass adds the kinds of its own question."""
        shape = self.template.shape
        match step.kind:
            case Kind.LOOP:
                method, careful, *_ = self._stages(self.method)[step.number]
                run = functools.partial(self._by_cuts, step.number, step.patience)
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
        return self.working.structure.price.steps(patience, self.density(inputs))

    def by_pivots(
        self, inputs: Inputs, previous: Result | None, _: Rules, axis: str | None
    ) -> Result:
        problem, _method, max_steps = self.unpack(inputs)
        solution = polyhedral.solve_qp(problem, self.begin(problem, previous), max_steps, axis)[0]
        return Result(self.present(problem, _verified(problem, solution, UNFINISHED, axis), axis))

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
            feasible = violation <= problem.promised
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
        end = len(self.template.specs)
        options = iter(inputs[end:])
        method = jax.tree.map(lambda leaf: next(options) if is_spec(leaf) else leaf, self.method)
        return self.template.problem(inputs[:end], limits[0]), method, limits[1].astype(jnp.int32)

    def _stages(self, method: Method) -> Sequence[Stage]:
        """Both twins have the same, so that each can run its own."""
        return route.stages(self.working.structure, method)

    def _by_cuts(
        self,
        index: int,
        patience: Patience | None,
        inputs: Inputs,
        previous: Result | None,
        rules: Rules,
        axis: str | None,
    ) -> Result:
        stages = self._stages(self.unpack(inputs)[1])
        stage, refused = stages[index], UNFINISHED if index + 1 < len(stages) else Status.STALLED
        if patience is not None:
            steps, guess = self.steps_for(patience, inputs), self.working.structure.price.is_a_guess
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
        return Result(self.present(problem, _verified(problem, solution, refused, axis), axis))

    def was_refused(self, problem: Problem, previous: Result) -> Array | bool:
        """Whether the last stage's point was feasible only by rounding. The next starts afresh."""
        return self.goal == "any" and previous.solution.violation <= problem.tol

    def begin(self, problem: Problem, previous: Result | None) -> Solution:
        """The flat solution that a stage starts from."""
        x, history = problem.start, None
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        conflict = jnp.zeros(problem.shape.rows, x.dtype)
        if previous is not None:
            last = results.flattened(self.template, previous.solution)
            x, violation = select(
                self.was_refused(problem, previous), (x, zero + jnp.inf), (last.x, last.violation)
            )
            return dataclasses.replace(
                last, x=x, violation=violation, radius=zero, conflict=conflict
            )
        if self.options.history:
            log = jnp.full(self.options.length, jnp.nan, x.dtype)
            keeps_points = self.options.history == "iterates"
            history = History(log, log, jnp.outer(log, x) if keeps_points else None)
        return Solution(
            x, jnp.int32(UNFINISHED), zero, count, count, history, zero, conflict, count
        )

    def present(self, problem: Problem, solution: Solution, axis: str | None = None) -> Solution:
        """A flat solution as a stage hands it on: in the user's structures and dtypes."""
        return results.narrowed(self.template, results.rounded(problem, solution, axis))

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


def _on_mesh_of(options: Options) -> Any:
    """On a mesh, each device runs the functions by itself, whatever mesh surrounds the call."""
    own = jax.sharding.get_abstract_mesh() if options.mesh is None else AbstractMesh((), ())
    return jax.sharding.use_abstract_mesh(own)


def _without(spec: jax.ShapeDtypeStruct, axis: int | None) -> jax.ShapeDtypeStruct:
    return spec if axis is None else spec.update(shape=spec.shape[:axis] + spec.shape[axis + 1 :])
