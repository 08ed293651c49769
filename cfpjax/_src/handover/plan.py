"""Where the hand-over goes among the compiled stages."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from cfpjax._src.engine.job import Inputs, Job, Result
from cfpjax._src.handover import price
from cfpjax._src.handover.price import Size
from cfpjax._src.solution import UNFINISHED, Status

if TYPE_CHECKING:
    from cfpjax._src.engine.program import Program
    from cfpjax._src.handover.stage import Handover

_SHARE = 0.1
"""How much of an engine's time the loop may spend without cutting the violation tenfold."""
_LEAST_PATIENCE = 15
_LEAST_BUDGET = 1000
"""A smaller `max_steps` is a wish to stop early, so running out of it calls no engine."""
_FAILURES = Status.MAX_STEPS, Status.STALLED, Status.NONFINITE, Status.NONCONVEX


class Plan:
    """The hand-overs of one program. The machinery is imported when the first one comes."""

    def __init__(self, program: "Program", memory_limit: int, insists: bool = False) -> None:
        self._program, self._limit, self._insists = program, memory_limit, insists
        self.size = Size.of_template(program.template)
        if insists and not self.fits(0):
            raise price.too_large(self.size.memory(0), memory_limit)

    @functools.cached_property
    def handover(self) -> "Handover":
        from cfpjax._src.handover.stage import Handover

        return Handover(self._program, self._limit, self._insists)

    @property
    def is_a_guess(self) -> bool:
        """Whether a full factor would take far longer than the price."""
        shape = self._program.template.shape
        full = self.size._replace(block_work=float(min(shape.rows, shape.unknowns)) ** 3)
        return bool(full.time(1) > 10 * self.size.time(1))

    def fits(self, density: Any) -> Any:
        return self.size.memory(density) <= float(self._limit)

    def density(self, inputs: Inputs) -> Any:
        return price.density(self._program.template.data(inputs))

    def beats(self, time: float, density: Any) -> Any:
        """Whether the engine should come before what would take this long."""
        return (
            self.fits(density)
            & (self.size.time(density) < time)
            & (not self._program.options.history)
        )

    def patience(self, inputs: Inputs, step: float, most: Any, rival: float) -> Any:
        """The steps of this cost that are worth trying first, if the engine beats its rival."""
        density = self.density(inputs)
        # A nearest point goes to Clarabel, which can tell a full factor and decline.
        least = _LEAST_PATIENCE * (3 if self.is_a_guess and self._program.goal == "any" else 1)
        steps = jnp.clip(_SHARE * self.size.time(density) / step, least, most)
        return jnp.where(self.beats(rival, density), steps, most).astype(jnp.int32)

    def early(self, rival: float) -> list[Job]:
        """Take an unfinished solve, if the engine beats what would come next."""
        if not (self._insists or self.beats(rival, 0)):
            return []

        def run(inputs: Inputs, previous: Result | None) -> Result | None:
            wanted = self._insists or self.beats(
                rival, self.density([np.asarray(a) for a in inputs])
            )
            return self.handover.on_host(inputs, previous, last=False) if wanted else previous

        return [Job(run, on_host=(UNFINISHED,))]

    def last_resort(self) -> list[Job]:
        """Take a solve that has failed with no verdict."""

        def run(inputs: Inputs, previous: Result | None) -> Result | None:
            assert previous is not None
            brief = (
                int(previous.solution.status) == Status.MAX_STEPS
                and np.asarray(inputs[-1])[1] < _LEAST_BUDGET
            )
            if brief or not self.fits(self.density([np.asarray(a) for a in inputs])):
                return previous
            return self.handover.on_host(inputs, previous, last=True)

        return [Job(run, on_host=_FAILURES)] if self.fits(0) else []

    def direct(self, rest: Sequence[Job], hosted: bool) -> list[Job]:
        """The engine first. Under a trace, the `rest` is emitted only if it may be needed."""
        if hosted:
            return [*self.early(np.inf), *rest, *self.last_resort()]
        complete = all(source.has_rules for source in self.handover.reader.sources)
        return [self.handover.job(last=complete), *([] if complete else rest)]
