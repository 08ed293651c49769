"""A problem, a method and options, with all that is compiled for any data of the same shapes."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh

from cfpjax._src import compat, jaxprs, route, settings
from cfpjax._src.batching import Batch
from cfpjax._src.engine import progress
from cfpjax._src.engine.job import Inputs, Job, Result, compiled
from cfpjax._src.engine.options import Options, batch_axes
from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.base import checked_step, require_object
from cfpjax._src.methods.conic import MEMORY_LIMIT, Conic
from cfpjax._src.node import PyTree, is_traced
from cfpjax._src.problem.problem import Problem
from cfpjax._src.problem.template import Template, is_spec
from cfpjax._src.programs.pipeline import Pipeline
from cfpjax._src.route import Context, Guess, Kind, Resuming, Step, Structure, costs
from cfpjax._src.route.costs import Patience
from cfpjax._src.route.structure import Goal
from cfpjax._src.solution import Solution
from cfpjax._src.status import UNFINISHED, Status

if TYPE_CHECKING:
    from cfpjax._src.programs.handover import Handover

_MOST_HISTORY_BYTES = 2**32
_FAILURES = Status.MAX_STEPS, Status.STALLED, Status.NONFINITE, Status.NONCONVEX


@dataclasses.dataclass(frozen=True, eq=False)
class Question:
    """What an entry point asks, as functions whose first argument is the working program."""

    goal: Goal
    answer: Any
    """From concrete inputs to the solution, for a plain call."""
    run: Callable[["Program", Inputs, Batch | None, bool], Result]
    """The body of the primitive, for the batch of a `vmap` around it, and perhaps `hosted`."""
    blank: Callable[["Program", Inputs], Result]
    """Any result of the same shapes."""
    job: Any = None
    """From a step of the route to its code."""
    conclude: Any = None
    """From an engine's candidate to a result."""
    fields_with_derivative: tuple[str, ...] = ()
    differentiable: Any = None
    """Those as functions of the inputs and of what `run` saved, and whether to trust them."""


@dataclasses.dataclass(eq=False, repr=False)
class Program:
    """Everything about a call that does not depend on the values in its arrays.

    Its `inputs` are the template's, then the method's numeric options, then `[tol, max_steps]`.
    An entry point gets the program in its caller's dtype, and a `working` twin does the solving.
    """

    question: Question
    template: Template
    method: Any
    options: Options
    axes: Sequence[int | None]
    """The batch axis of each array that the caller gave."""
    members: int | None = None
    plain: "Program | None" = None
    """If this is a twin in float64, the program in the caller's dtype."""

    @classmethod
    def of(cls, question: Question, tree: PyTree, options: Options) -> "Program":
        """Trace the functions of `(x0, constraints, args, goal, method)`."""
        *problem, method = tree
        require_object(method)
        axes, members = batch_axes(problem, options)
        leaves, treedef = jax.tree.flatten(problem)
        remaining = iter(axes)
        leaves = [_without(each, next(remaining)) if is_spec(each) else each for each in leaves]
        with _on_mesh_of(options):
            problem = jax.tree.unflatten(treedef, leaves)
            template = Template(problem, *options.names, options.precision)
        return cls(question, template, method, options, axes, members)

    def build(self) -> None:
        """The rest of the set-up, which a program that only brings new data never needs."""
        with self.ambient():
            self.template.inspect()
            self.template = self.template.widened(self.template.unknowns.dtype)
        self._check_history(self.members or 1)
        route.stages(self.structure, self.method)
        if isinstance(self._warm, Guess):
            self._warm.require_fit(self.template)
        elif self._warm is not None:
            self.method.require_fit(self.outputs.solution.warm)

    @property
    def working(self) -> "Program":
        """In float64, where the route wants that and the platform has it."""
        return self._wide if settings.has_float64() else self

    @functools.cached_property
    def _wide(self) -> "Program":
        call = self.context(None, hosted=False)
        if not route.wants_float64(self.structure, call) or self.needs_its_trace:
            return self
        with self.ambient():
            wide = self.template.widened(np.float64)
        if wide is self.template or any(each.rigid for each in wide.traces.values()):
            return self
        return dataclasses.replace(self, template=wide, plain=self)

    def answer(self, inputs: Inputs) -> Solution:
        return self.question.answer(self.working, inputs)

    def run(self, inputs: Inputs, batch: Batch | None, hosted: bool) -> Result:
        return self.question.run(self.working, inputs, batch, hosted)

    @functools.cached_property
    def outputs(self) -> Result:
        """The shapes that `run` gives for one call. It raises any error of the route's."""
        working = self.working
        if self.question.job is not None:
            working.pipeline(None, hosted=False)
        with working.ambient():
            return jax.eval_shape(working.jit(self.question.blank), working.specs)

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

        with self.ambient(), settings.tracing():
            return is_traced(jax.make_jaxpr(one_step)(self.specs).consts)

    @property
    def goal(self) -> Goal:
        return self.question.goal

    @property
    def specs(self) -> list[Any]:
        """Those of the inputs of one solve."""
        options = filter(is_spec, jax.tree.leaves(self.method))
        return [*self.template.specs, *options, jax.ShapeDtypeStruct((2,), jnp.float32)]

    def unpack(self, inputs: Inputs) -> tuple[Problem, Any, Array]:
        """The problem, the method and `max_steps`."""
        *inputs, limits = inputs
        end = len(self.template.specs)
        options = iter(inputs[end:])
        method = jax.tree.map(lambda leaf: next(options) if is_spec(leaf) else leaf, self.method)
        return self.template.problem(inputs[:end], limits[0]), method, limits[1].astype(jnp.int32)

    @property
    def _warm(self) -> Any:
        return self.method.warm if isinstance(self.method, Resuming) else None

    def without_start(self, inputs: Inputs) -> Inputs:
        """With zeros for a warm start, so that a derivative does not save one for each step."""
        first = len(self.template.specs)
        end = first + len(jax.tree.leaves(self._warm))
        return [*inputs[:first], *map(jnp.zeros_like, inputs[first:end]), *inputs[end:]]

    @functools.cached_property
    def effects(self) -> frozenset[Any]:
        own = [trace.effects for trace in self.template.traces.values()]
        return frozenset().union(*own, *[progress.effects()] * self.options.progress)

    @functools.cached_property
    def structure(self) -> Structure:
        limit = getattr(self.method, "memory_limit", None)
        limit = MEMORY_LIMIT if limit is None else limit
        return Structure(self.template, self.goal, limit, self.ambient, self.options.in_training)

    @functools.cached_property
    def handover(self) -> "Handover":
        """Its machinery is imported when the first one comes."""
        from cfpjax._src.programs.handover import Handover

        return Handover(self)

    @functools.cached_property
    def known(self) -> dict[Any, Any]:
        """Compiled code, which goes when the program does."""
        return {}

    def jit(self, function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
        """`function(self, ...)`, compiled once. The `options` are those of `compiled`."""
        if function not in self.known:
            self.known[function] = compiled(lambda *args: function(self, *args), **options)
        return self.known[function]

    def pipeline(self, batch: Batch | None, hosted: bool) -> Pipeline:
        key = batch, hosted, settings.platform()
        if (known := self.known.get(key)) is None:
            if self.members is not None:
                shared = [None] * (len(self.specs) - len(self.axes))
                batch = Batch(
                    (*self.axes, *shared), self.members, self.options.race, self.options.mesh
                )
            jobs = [*map(self._job, route.route(self.structure, self.context(batch, hosted)))]
            known = self.known[key] = Pipeline(jobs, batch, hosted, self.options.progress)
        return known

    def release(self) -> None:
        """Drop the compiled code. JAX keeps a trace while its function lives, and ours hold us."""
        if (wide := vars(self).get("_wide", self)) is not self:
            wide.release()
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                vars(self).pop(name, None)

    @contextlib.contextmanager
    def ambient(self) -> Iterator[None]:
        """For looking at the problem outside any stage."""
        with _on_mesh_of(self.options), jax.enable_x64(self.template.x64), compat.classic_rules():
            yield

    def context(self, batch: Batch | None, hosted: bool) -> Context:
        options = self.options
        hosted = hosted and not options.in_training
        call = Context(self.method, hosted, bool(options.history), options.engine_decides)
        call = call._replace(on_cpu=settings.on_cpu())
        if batch is None:
            return call
        pairs = zip(self.template.specs, batch.axes, strict=False)
        own = sum(spec.size for spec, axis in pairs if axis is not None)
        return call._replace(batched=True, race=batch.race, own_entries=own)

    def density(self, inputs: Inputs) -> Any:
        return costs.density(self.template.data(inputs))

    def steps_for(self, patience: Patience, inputs: Inputs) -> Any:
        if patience.least == patience.most:
            return patience.most
        return self.working.structure.price.steps(patience, self.density(inputs))

    def _job(self, step: Step) -> Job:
        owner = self
        match step.kind:
            case Kind.ENGINE:
                job = Job(lambda *args: self.handover.early(step, *args), on_host=(UNFINISHED,))
            case Kind.LAST_RESORT:
                job = Job(lambda *args: self.handover.last_resort(*args), on_host=_FAILURES)
            case Kind.CALLBACK:
                job = self.handover.job(last=step.final)
            case _:
                if self.plain and route.is_plain(self.structure, self.method, step):
                    owner = self.plain
                job = self.question.job(owner, step)
        return job._replace(x64=owner.template.x64)

    def _check_history(self, members: int) -> None:
        unknowns = self.template.unknowns
        width = 2 + unknowns.size * (self.options.history == "iterates")
        size = members * self.options.length * width * unknowns.dtype.itemsize
        if size > _MOST_HISTORY_BYTES:
            raise ValueError(
                f"The history would take {size / 2**30:.1f} GiB, because it has room for "
                f"{self.options.length - 1} steps. Set a smaller `max_steps`."
            )


def _on_mesh_of(options: Options) -> Any:
    """On a mesh, each device runs the functions by itself, whatever mesh surrounds the call."""
    own = jax.sharding.get_abstract_mesh() if options.mesh is None else AbstractMesh((), ())
    return jax.sharding.use_abstract_mesh(own)


def _without(spec: jax.ShapeDtypeStruct, axis: int | None) -> jax.ShapeDtypeStruct:
    return spec if axis is None else spec.update(shape=spec.shape[:axis] + spec.shape[axis + 1 :])
