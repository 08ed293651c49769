"""The parts that watch a solve and end it. Each has its own state. The first verdict holds."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cfpjax._src.engine.plateau import Plateau
from cfpjax._src.linalg.basics import divide, epsilon, largest, select
from cfpjax._src.linalg.count import count
from cfpjax._src.methods.base import Best, Method, Move, Stage
from cfpjax._src.methods.guard import Guarded
from cfpjax._src.problem.problem import Point, Problem
from cfpjax._src.solution import History, Solution
from cfpjax._src.status import UNFINISHED, Status
from cfpjax._src.verify.infeasible import Finding

RUNNING = -2
_MOST_IDLE_STEPS = 40
_MOST_RESTARTS = 30


class Turn(NamedTuple):
    """One pass of the loop. In a batch it may come after the solve has ended."""

    point: Point
    move: Move
    merit: Array
    best: Best
    steps: Array
    running: Array
    """Whether the solve was still going when the pass began."""
    status: Array
    """The verdict so far."""
    axis: str | None

    def verdict(self, holds: Array, status: Array | int) -> Array:
        return jnp.where(holds & (self.status == RUNNING), jnp.int32(status), self.status)


class Rule:
    def start(self, problem: Problem, begun: Solution) -> Any:
        return None

    def judge(self, state: Any, turn: Turn) -> tuple[Any, Array]:
        """The next state, and the status."""
        raise NotImplementedError

    def explain(self, state: Any, solution: Solution) -> Solution:
        return solution


def parts(stage: Stage, max_steps: Array) -> tuple[Method, list[Rule]]:
    """What a stage is made of."""
    patience = [] if stage.patience is None else [OutOfPatience(stage.patience, stage.on_credit)]
    if not stage.careful:
        return stage.method, [Finite(), Budget(max_steps), Stall(UNFINISHED), *patience]
    end = UNFINISHED if patience else Status.STALLED
    return Guarded(stage.method), [
        Findings(),
        Budget(max_steps),
        Stall(end),
        Runaway(end),
        *patience,
    ]


class Finite(Rule):
    """Hands over at the first value that is not finite."""

    def judge(self, state: None, turn: Turn) -> tuple[None, Array]:
        return None, turn.verdict(turn.point.violation == jnp.inf, UNFINISHED)


@dataclasses.dataclass
class Budget(Rule):
    max_steps: Array

    def judge(self, state: None, turn: Turn) -> tuple[None, Array]:
        return None, turn.verdict(
            (turn.steps >= self.max_steps) & turn.move.counts, Status.MAX_STEPS
        )


@dataclasses.dataclass
class Stall(Rule):
    status: int

    def judge(self, state: None, turn: Turn) -> tuple[None, Array]:
        return None, turn.verdict(
            (turn.best.idle >= _MOST_IDLE_STEPS) | turn.move.stuck, self.status
        )


@dataclasses.dataclass
class Runaway(Rule):
    """Ends a solve whose cuts have pushed it so far out that rounding would hide its best point."""

    status: int

    def judge(self, state: None, turn: Turn) -> tuple[None, Array]:
        point, best, eps = turn.point, turn.best, epsilon(turn.merit)
        reach = jnp.maximum(jnp.maximum(largest(best.x), largest(point.problem.start)), 1)
        lost = (eps * largest(point.x) > reach) & (eps**0.5 * point.violation > best.violation)
        return None, turn.verdict(lost & turn.move.counts, self.status)


@dataclasses.dataclass
class OutOfPatience(Rule):
    """Hands over after this many steps without a tenfold drop in the merit.

    On credit, each halving earns as many more, and three such can be saved up. That is for when an
    engine comes next whose price may be far too low: sizes do not show a factor's fill.
    """

    steps: Array | int
    on_credit: bool = False

    def start(self, problem: Problem, begun: Solution) -> Plateau:
        return Plateau.fresh(begun.x)

    def judge(self, state: Plateau, turn: Turn) -> tuple[Plateau, Array]:
        ended = state.ends_at(turn.merit, 2 if self.on_credit else 10)
        plateau = state.after(turn.merit, ended, turn.move.counts)
        if self.on_credit:
            saved = jnp.clip(self.steps - state.length - 1, 0, 2 * self.steps)
            saved *= ended & (state.level < jnp.inf)
            plateau = plateau._replace(length=plateau.length - saved)
        return plateau, turn.verdict((plateau.length >= self.steps) & turn.move.counts, UNFINISHED)


class Findings(Rule):
    """Turns what the method found into a verdict. Each cut that proves invalid is a restart."""

    def start(self, problem: Problem, begun: Solution) -> tuple[Finding, Array]:
        return Finding.nothing(problem), jnp.int32(0)

    def judge(self, state: tuple[Finding, Array], turn: Turn) -> tuple[Any, Array]:
        (kept, restarts), found = state, turn.move.finding
        assert found is not None
        suspects = found.conflict * turn.point.problem.assumed_convex
        found = found._replace(
            conflict=jnp.where(found.nonconvex, divide(suspects, suspects.sum()), found.conflict)
        )
        news = (
            (found.nonconvex & suspects.any())
            | (found.infeasible & ~kept.nonconvex)
            | found.nonfinite
        )
        restarts += turn.running & found.nonconvex
        holds = jnp.stack([found.infeasible, found.nonfinite, restarts >= _MOST_RESTARTS])
        status = jnp.where(
            holds[0], Status.INFEASIBLE, jnp.where(holds[1], Status.NONFINITE, Status.STALLED)
        )
        return (select(turn.running & news, found, kept), restarts), turn.verdict(
            holds.any(), status
        )

    def explain(self, state: tuple[Finding, Array], solution: Solution) -> Solution:
        # Once a cut has proved invalid, no other explanation of a failure can be believed.
        found, status = state[0], solution.status
        failed = (status >= Status.INFEASIBLE) & (status <= Status.STALLED)
        status = jnp.where(failed & found.nonconvex, jnp.int32(Status.NONCONVEX), status)
        empty = status == Status.INFEASIBLE
        blamed = empty | (status == Status.NONFINITE) | (status == Status.NONCONVEX)
        radius, conflict = jnp.where(empty, found.radius, 0), jnp.where(blamed, found.conflict, 0)
        return dataclasses.replace(solution, status=status, radius=radius, conflict=conflict)


class Race(Rule):
    """The first success in a batch stops the other members."""

    def judge(self, state: None, turn: Turn) -> tuple[None, Array]:
        return None, turn.verdict(
            count(turn.running & turn.point.solved, turn.axis) > 0, Status.STOPPED
        )


class Recording(Rule):
    """Writes the history. It comes after the rules that decide."""

    def start(self, problem: Problem, begun: Solution) -> History | None:
        return begun.history

    def judge(self, state: History | None, turn: Turn) -> tuple[History | None, Array]:
        if state is None:
            return None, turn.status
        point, move = turn.point, turn.move
        seen = turn.running & (point.solved | move.counts)
        index = jnp.where(seen, turn.steps, len(state.violation))
        step_size = jnp.where(turn.status == RUNNING, move.step_size, jnp.nan)
        entry = History(point.violation, step_size, None if state.iterates is None else point.x)
        return jax.tree.map(
            lambda log, new: log.at[index].set(new, mode="drop"), state, entry
        ), turn.status

    def explain(self, state: History | None, solution: Solution) -> Solution:
        return dataclasses.replace(solution, history=state)
