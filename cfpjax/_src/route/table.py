"""The route: from a problem's structure and a call's context to the stages, in order.

Each function is a table of `(condition, step)`. A stage runs only if those before it left the solve
unfinished, and the verifier gives every verdict, so a route changes the cost and not the answer.
"""

import enum
from typing import Any, Literal, NamedTuple

import numpy as np

from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.conic import Conic
from cfpjax._src.methods.working_set import WorkingSet
from cfpjax._src.optimum import haugazeau
from cfpjax._src.optimum.base import PATIENCE, Search
from cfpjax._src.optimum.dykstra import Dykstra
from cfpjax._src.optimum.haugazeau import Haugazeau
from cfpjax._src.optimum.multipliers import Multipliers
from cfpjax._src.optimum.spectral import Spectral
from cfpjax._src.route import costs
from cfpjax._src.route.costs import Patience
from cfpjax._src.route.methods import cuts_are_dear, searches, stages
from cfpjax._src.route.resuming import Resuming
from cfpjax._src.route.structure import Context, Structure, suits_pivots

LEAST_BUDGET = 1000
"""A smaller `max_steps` is a wish to stop early, so running out of it calls no last resort."""
_LEAST_STEPS, _LEAST_GRADIENT_STEPS, _LEAST_ASCENT_STEPS = 15, 60, 100
_BEFORE_PIVOTS = Patience(12, 12)
"""In a batch, the steps of `Bundle` that cost about as much as pivots do."""
_FEW_UNKNOWNS = 64
"""With more, `Bundle` usually reaches some point before pivots reach the nearest."""
_MANY_UNKNOWNS = 128
"""With fewer, an engine or Newton's method is quick, and gradients are not worth compiling."""
_FEW_STEPS = 10
"""An engine leads if it takes less time than this many steps on cuts."""
_CHEAP_STEP = 40_000
"""With steps of fewer nanoseconds, a search always has its full patience."""
_MANY_ENTRIES = 2000
"""From here on, a matrix that a batch shares is worth one factorisation."""
_LARGE = 200
"""With more unknowns, the loop would take far longer to fail on what an engine had whole."""


class Kind(enum.Enum):
    """What a step does. The values are what `describe` prints."""

    LOOP = "cuts"
    """One of the method's `stages`, for a feasible point."""
    CLOSED_FORM = "the set's own projection"
    SPLITTING = "operator splitting"
    PIVOTS = "pivots"
    PIVOTS_ON_PIECES = "pivots on the affine pieces"
    GRADIENTS = "projected gradients"
    ASCENT = "ascent on the duals"
    NEWTON = "the method of multipliers"
    """For a feasible point. For an optimum it is a `SEARCH`."""
    SEARCH = "a search"
    """One of the `searches`, for an optimum."""
    ENGINE = "an engine"
    """On the host, for an unfinished solve."""
    LAST_RESORT = "an engine, after a failure"
    CALLBACK = "an engine, through a callback"


class Step(NamedTuple):
    kind: Kind
    number: int = 0
    """Its place among the `stages` or the `searches`."""
    patience: Patience | None = None
    rival: float = np.inf
    """An engine runs if, with the data's density, it would take less time than this."""
    final: bool = False
    """Whether its failure ends the compiled stages: for an engine, if all was read."""


Row = tuple[Any, Step]


def route(problem: Structure, call: Context) -> list[Step]:
    table = {"any": _any_point, "nearest": _nearest, "least": _least}
    rows = _conic if isinstance(call.method, Conic) else table[problem.goal]
    rows = _general if problem.is_smoothed else rows
    return [step for wanted, step in rows(problem, call) if wanted]


def _any_point(problem: Structure, call: Context) -> list[Row]:
    (first, *later), own = _general(problem, call), stages(problem, call.method)
    if not isinstance(call.method, Auto):
        return [first, *later]
    shape, price, last_resort = problem.shape, problem.price, _last_resort(problem, call)
    few = suits_pivots(shape) and shape.unknowns <= _FEW_UNKNOWNS
    if few and call.batched and not (call.race or call.history):
        steps = Step(Kind.LOOP, patience=_BEFORE_PIVOTS), Step(Kind.PIVOTS, final=True)
        return [*((True, step) for step in steps), last_resort]
    if not call.hosted:
        return [first, *_behind_bundle(problem, call.method, later[-1])]
    rival = costs.working_set_time(shape, own[-1].method)
    engine, patience = _engine_beats(problem, call, rival), None
    if engine:  # Where the price is a guess, the loop gets longer to show its own rate.
        least, most = _LEAST_STEPS * (3 if price.is_a_guess else 1), int(own[0].patience or 0)
        patience = Patience(least, most, costs.step_time(shape, price.size), rival)
    return [
        (True, Step(Kind.LOOP, patience=patience)),
        (engine, Step(Kind.ENGINE, rival=rival)),
        *later,
        last_resort,
    ]


def _behind_bundle(problem: Structure, method: Auto, surest: Row) -> list[Row]:
    """Under a trace there is one solver, or two if the trace hides a kink from the first."""
    is_hard = "curved" in problem.shape.kinds and cuts_are_dear(problem.shape, method.memory_limit)
    if is_hard and problem.sites is not None and _newton_fits(problem, method):
        hidden = problem.sites.hidden
        return [(True, Step(Kind.NEWTON, final=not hidden)), (hidden, surest[1])]
    return [surest]


def _nearest(problem: Structure, call: Context) -> list[Row]:
    shape, search = problem.shape, searches(problem, call.method)[0]
    if has_closed_form(problem, call):
        return [(True, Step(Kind.CLOSED_FORM))]
    pivots = _pivots(problem, call)
    splitting = _suits_splitting(problem, call, pivots[0])
    if pivots[0]:
        return [(splitting, Step(Kind.SPLITTING)), pivots, _last_resort(problem, call)]
    may_lead = not call.batched or splitting
    if isinstance(search, Multipliers):
        brief, long = costs.newton_time(shape, problem.price.size), 0.0
        patience = None
    else:  # On linear rows that all fit the pool, one step on cuts is exact.
        step = costs.haugazeau_time(shape)
        exact = not shape.curved_rows and haugazeau.is_dense(shape)
        brief = step * (1 if exact else _FEW_STEPS)
        long = 0 if step < _CHEAP_STEP or (exact and may_lead) else step * PATIENCE
        patience = Patience(_LEAST_STEPS, PATIENCE, step, long)
    brief = np.inf if call.engine_decides else brief
    leads, follows = (_engine_beats(problem, call, each) for each in (brief, long))
    return [
        (splitting, Step(Kind.SPLITTING)),
        (may_lead and leads, Step(Kind.ENGINE, rival=brief, final=call.engine_decides)),
        _ascent(problem, call, splitting),
        (follows, Step(Kind.SEARCH, patience=patience)),
        (follows, Step(Kind.ENGINE, rival=long)),
        *_general(problem, call),
        _last_resort(problem, call),
    ]


def _least(problem: Structure, call: Context) -> list[Row]:
    shape, patience = problem.shape, None
    engine = not call.batched and _engine_beats(problem, call, np.inf)
    if engine:
        step = costs.step_time(shape, problem.price.size)
        patience = Patience(_LEAST_GRADIENT_STEPS, int(Spectral().patience), step)
    gradients, pivots = _suits_gradients(problem), _pivots(problem, call)
    return [
        (gradients, Step(Kind.GRADIENTS, patience=patience)),
        (engine, Step(Kind.ENGINE, final=shape.unknowns > _LARGE or call.engine_decides)),
        *([pivots] if pivots[0] else _general(problem, call)),
        *([] if call.on_cpu else [_last_resort(problem, call)]),
    ]


def _conic(problem: Structure, call: Context) -> list[Row]:
    """Under a trace, the compiled stages are emitted only if a function has no rule."""
    if not problem.price.fits(0):
        raise costs.too_large(problem.price.size.memory(0), problem.memory_limit)
    if call.hosted and not call.batched:
        final = problem.goal != "any" and problem.shape.unknowns > _LARGE
        engine = True, Step(Kind.ENGINE, final=final)
        return [engine, *_general(problem, call), (True, Step(Kind.LAST_RESORT))]
    whole = all(source.has_rules for source in problem.reader.sources)
    return [(True, Step(Kind.CALLBACK, final=whole)), *([] if whole else _general(problem, call))]


def _general(problem: Structure, call: Context) -> list[Row]:
    """The compiled stages that suit any data."""
    if problem.goal == "any":
        count = len(stages(problem, call.method))
        return [(True, Step(Kind.LOOP, k, final=k + 1 == count)) for k in range(count)]
    own = searches(problem, call.method)
    needs_loop = _is_first_order(problem, own[-1])
    last = len(own) - 1 + needs_loop
    return [
        *((True, Step(Kind.SEARCH, k, final=k == last)) for k in range(len(own))),
        (needs_loop, Step(Kind.LOOP, final=True)),
    ]


def _is_first_order(problem: Structure, search: Search) -> bool:
    """Whether it may fail for a reason that only the projection loop can find."""
    if isinstance(search, Haugazeau):
        dualizes = "set" in problem.shape.kinds or not haugazeau.is_dense(problem.shape)
        return dualizes and not problem.takes_newton
    return isinstance(search, Dykstra) or problem.sites is None


def wants_float64(problem: Structure, call: Context) -> bool:
    """Whether to solve in float64, whatever the caller's dtype.

    A method that the caller names runs in their dtype, and so does a clip, which is exact. In
    training, so do the first-order projections: they may have a whole network's parameters.
    """
    if problem.goal == "any":
        return isinstance(call.method, Auto | Conic)
    if has_closed_form(problem, call):
        return problem.shape.kinds != ("box",) and not problem.in_training
    is_large = problem.has_only_sets and not haugazeau.is_dense(problem.shape)
    return not (problem.in_training and is_large)


def is_plain(problem: Structure, method: Any, step: Step) -> bool:
    """Whether this step is the projection loop, which stays in the caller's dtype even so."""
    by_cuts = step.kind == Kind.LOOP and problem.goal == "any"
    return by_cuts and not isinstance(stages(problem, method)[step.number].method, WorkingSet)


def iterate_found(problem: Structure, call: Context) -> Literal["all", "multipliers", "point"]:
    """How much of Newton's iterate every success comes with. A derivative finds the rest."""
    kinds = {step.kind for step in route(problem, call)}
    if Kind.CALLBACK in kinds:
        return "point"
    by_duals = problem.has_plain_rows or Kind.PIVOTS_ON_PIECES in kinds or Kind.ASCENT in kinds
    by_newton = isinstance(searches(problem, call.method)[0], Multipliers)
    return "all" if by_newton and not by_duals else "multipliers"


def has_closed_form(problem: Structure, call: Context) -> bool:
    kinds = problem.shape.kinds
    single = kinds == ("box",) or (kinds == ("set",) and not problem.is_weighted)
    return single and problem.is_distance and _is_free(call)


def _is_free(call: Context) -> bool:
    """Whether the choice is ours. A history needs a loop that takes steps."""
    return isinstance(call.method, Auto) and not call.history


def _engine_beats(problem: Structure, call: Context, rival: float) -> bool:
    """With the sparsest data. The step asks again, once it has seen the data."""
    return call.hosted and call.on_cpu and _is_free(call) and problem.price.beats(rival, 0)


def _last_resort(problem: Structure, call: Context) -> Row:
    wanted = call.hosted and isinstance(call.method, Auto) and problem.price.fits(0)
    return wanted, Step(Kind.LAST_RESORT)


def _pivots(problem: Structure, call: Context) -> Row:
    kind = Kind.PIVOTS if problem.has_plain_rows else Kind.PIVOTS_ON_PIECES
    return _is_free(call) and problem.takes_pivots, Step(kind)


def _ascent(problem: Structure, call: Context, rivalled: bool) -> Row:
    """For sets and rows, before a method whose steps are dear. It keeps no state to resume."""
    shape = problem.shape
    if rivalled or not (problem.has_only_sets and haugazeau.is_dense(shape) and _is_free(call)):
        return False, Step(Kind.ASCENT)
    price = int(costs.haugazeau_time(shape) / costs.step_time(shape, problem.price.size))
    if problem.takes_newton:
        dear = not (problem.has_dense_hessian or isinstance(call.method, Resuming))
    else:
        dear = price >= _LEAST_ASCENT_STEPS
    steps = PATIENCE if shape.curved_rows else min(price, PATIENCE)
    return dear, Step(Kind.ASCENT, patience=Patience(steps, steps))


def _suits_splitting(problem: Structure, call: Context, pivots: bool) -> bool:
    """For a batch of projections onto dense rows: many that it shares, or too many for pivots."""
    shape, entries = problem.shape, problem.shape.rows * problem.shape.unknowns
    dense = not shape.curved_rows and shape.rows > 0 and haugazeau.is_dense(shape)
    shared = entries >= _MANY_ENTRIES and call.own_entries <= entries / 8
    better = not pivots or (shared and not isinstance(call.method, Resuming))
    free = not (call.history or isinstance(call.method, Dykstra))
    return call.batched and dense and better and free


def _suits_gradients(problem: Structure) -> bool:
    """For a smooth function of many unknowns, in at most one set that has a projection."""
    shape = problem.shape
    simple = shape.unknowns >= _MANY_UNKNOWNS and (shape.single_set or not shape.kinds)
    return simple and not (problem.sites is not None and problem.sites.objective_has_kinks)


def _newton_fits(problem: Structure, method: Auto) -> bool:
    if problem.sites is None or method.memory_limit is None:
        return problem.sites is not None
    entries = Multipliers(problem.sites)._footprint(problem.shape)
    return entries * problem.shape.dtype.itemsize <= method.memory_limit
