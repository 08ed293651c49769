"""Reads one constraint: its graph, with today's data, becomes a model or stays a function."""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cfpjax._src.graph import Node
from cfpjax._src.reading.affine import Affine, Flags, Floats, Ints
from cfpjax._src.reading.atoms import bound_all
from cfpjax._src.reading.canonical import canonicalize, has_indefinite_form, without_dominated
from cfpjax._src.reading.constants import NUMPY
from cfpjax._src.reading.curvature import demands
from cfpjax._src.reading.graph import Graph
from cfpjax._src.reading.model import Builder, Model
from cfpjax._src.reading.rules import RULES, RULES_OF
from cfpjax._src.reading.tape import LONG_ROW, Kind, Tape, Unreadable


class Assumption(NamedTuple):
    """Where a model equals its function, if that is finite and not convex elsewhere, as `1 / x`."""

    node: Node
    entries: Affine | None
    """Positive numbers, or positive definite matrices, affine in the unknowns. None if curved."""


class Reading(NamedTuple):
    curvature: str
    """"affine", "convex", "concave", "indefinite" or "unknown". Only the first two have a model."""
    model: Model | None = None
    values: Callable[[Floats], Floats] | None = None
    """The model's values at a point. Those that another always exceeds are -inf."""
    assumptions: Sequence[Assumption] = ()
    stopped: str | None = None
    """Where the reading stopped."""
    size: float = 0
    """If that was at the memory limit, the bytes that it had asked for."""
    signed: bool = False
    """Whether its rows are the function's own levels, so that their multipliers show the side."""
    is_distance: bool = False
    """Whether its one value is the distance from the set that its rows describe."""
    skew: Affine | None = None
    """If this is zero, the matrices that it read as symmetric are so. Elsewhere it is no model."""


class _Stop(NamedTuple):
    """The value of a node that could not be read, and of all that depend on it."""

    node: Node


def read(
    graph: Graph,
    constants: Sequence[Any],
    lower: Any,
    upper: Any,
    memory_limit: int,
    eps: float = float(np.finfo(float).eps),
    is_cost: bool = False,
) -> Reading:
    """The model of `lower <= graph(x) <= upper`. Raises `TooLarge` past the limit.

    `eps` is the relative error of the data. If it `is_cost`, its value stays one row, and its
    constant says nothing of its size.
    """
    with np.errstate(all="ignore"):
        tape = Tape(graph.unknowns, memory_limit, eps, is_cost)
        levels = _interpret(tape, graph, constants)
        if isinstance(levels, _Stop):
            return Reading("unknown", stopped=levels.node.place)
        if not isinstance(levels, Affine | np.ndarray):
            return Reading("unknown", stopped=graph.output.place)
        levels = Affine.of(levels).ravel()
        if np.isnan(levels.matrix.data).any() or np.isinf(levels.varying.matrix.data).any():
            return Reading("unknown", stopped="data that is not finite")
        lower, upper = (np.broadcast_to(each, levels.size) for each in (lower, upper))
        return _conclude(tape, levels, lower, upper, is_cost)


def has_rules(graph: Graph) -> bool:
    """Whether each operation has a rule. If the rules apply also depends on the data."""
    return {node.op for node in graph.nodes if node.varies} <= {
        *RULES,
        *(op for rules in RULES_OF.values() for op in rules),
        "unknowns",
        "choose",
        "result",
    }


def _interpret(tape: Tape, graph: Graph, constants: Sequence[Any]) -> Any:
    values: dict[Node, Any] = dict(zip(graph.sources, constants, strict=True))
    todo = [node for node in graph.nodes if node not in values]
    users = collections.Counter(each for node in todo for each in set(node.inputs))
    for node in todo:
        tape.node = node
        value = _visit(tape, node, [values[each] for each in node.inputs])
        # In a Python loop each state is used twice, and would grow with every step.
        if isinstance(value, Affine) and users[node] > 1:
            value = tape.named(value, value.counts > LONG_ROW)
        values[node] = value
        for each in set(node.inputs):
            users[each] -= 1
            if not users[each]:
                del values[each]
    return values[graph.output]


def _visit(tape: Tape, node: Node, inputs: list[Any]) -> Any:
    if node.op == "unknowns":
        return tape.unknowns
    if node.op == "choose":
        return inputs[1 + int(inputs[0])]
    if node.op == "select_n" and _is_uniform(inputs[0]):  # The other cases need not be readable.
        return inputs[1 + int(inputs[0].flat[0])]
    if stops := [each for each in inputs if isinstance(each, _Stop)]:
        return stops[0]
    if node.op == "result":
        result = inputs[0][node.params["index"]]
        return _Stop(node.inputs[0]) if result is None else result
    if node.op in NUMPY and all(isinstance(each, np.ndarray) for each in inputs):
        result = NUMPY[node.op](node, *inputs)
        return result if isinstance(result, list) else np.asarray(result, node.aval.dtype)
    if node.aval is not None and 0 in node.shape and node.op not in ("split", "unstack"):
        return np.zeros(node.shape, node.aval.dtype)
    kinds = set(map(type, inputs))
    rule = next(
        (RULES_OF[kind].get(node.op) for kind in RULES_OF if kind in kinds), RULES.get(node.op)
    )
    if rule is None:
        return _Stop(node)
    if node.op != "tie" and kinds == {np.ndarray}:
        inputs = [*map(Affine.of, inputs)]
    try:
        result = rule(tape, node, *inputs)
        if isinstance(result, Affine) and result.size != math.prod(node.shape):
            raise Unreadable
    except (Unreadable, ValueError):  # A function that is read by name may be batched in any way.
        return _Stop(node)
    return result.reshape(node.shape) if isinstance(result, Affine) else result


def _is_uniform(mask: Any) -> bool:
    return isinstance(mask, np.ndarray) and mask.size > 0 and mask.min() == mask.max()


def _conclude(tape: Tape, levels: Affine, lower: Floats, upper: Floats, is_cost: bool) -> Reading:
    """Prove the values convex, and build their model."""
    affine = not (tape.kinds(levels) > Kind.STATE).any()
    sides = Affine.stack(
        [
            levels[upper < np.inf] - upper[upper < np.inf],
            lower[lower > -np.inf] - levels[lower > -np.inf],
        ]
    )
    owners = np.append(np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf))
    if not affine and (lower > -np.inf).any():  # A side that can never bind need not be convex.
        binds = ~(tape.bounds(canonicalize(tape, sides))[1] <= 0)
        binds |= np.bincount(owners[binds], minlength=levels.size)[owners] == 0
        sides, owners = sides[binds], owners[binds]
    values = canonicalize(tape, without_dominated(tape, sides, 0 * owners)[0])
    needs = demands(tape, values)
    if len(unmet := needs.unmet(tape)):
        mirrored = canonicalize(tape, without_dominated(tape, -sides, 0 * owners)[0])
        needs = demands(tape, mirrored)
        concave = not len(needs.unmet(tape)) and not _assumptions(tape, needs.live)
        culprit = tape.steps[tape.variables["step"][unmet[0]]].node
        other = "indefinite" if is_cost and has_indefinite_form(tape, values) else "unknown"
        concave &= not tape.skews
        return Reading("concave" if concave else other, stopped=culprit.place)
    live, model = needs.live, Builder(tape.variables.size)
    if affine:
        model.between(levels, lower, upper, np.arange(levels.size))
    elif is_cost:
        model.between(values, -np.inf, 0.0, owners)
    else:
        needs = demands(tape, _add_values(model, tape, values, owners))
    bound_all(model, tape, needs, _typical(tape, values.varying if is_cost else values))
    evaluator = functools.cache(lambda: tape.evaluator(live))

    def evaluate(x: Floats) -> Floats:
        worst = np.full(levels.size, -np.inf)
        with np.errstate(all="ignore"):
            np.maximum.at(worst, owners, values.at(evaluator()(x)))
        return worst

    curved = (tape.variables["kind"][live] > Kind.STATE).any()
    built = model.finish(tape.unknowns.size)
    assumptions = _assumptions(tape, live)
    curvature, skew = (
        "convex" if curved else "affine",
        Affine.stack(tape.skews) if tape.skews else None,
    )
    return Reading(curvature, built, evaluate, assumptions, signed=affine, skew=skew)


def _add_values(model: Builder, tape: Tape, values: Affine, owners: Ints) -> Affine:
    """Add `values <= 0`, and return all that must be kept low.

    `abs(u) <= c` becomes a row with two sides, and so an equality if `c` is zero.
    """
    found, columns, factors = tape.lone(values.varying, Kind.NORM)
    found &= (factors > 0) & (tape.variables["count"][columns] == 1) & (values.constant <= 0)
    inner, room = tape.inside(columns[found]) * factors[found], -values.constant[found]
    signs = tape.signs(inner)
    model.between(
        inner, np.where(signs > 0, -np.inf, -room), np.where(signs < 0, np.inf, room), owners[found]
    )
    model.between(values[~found], -np.inf, 0.0, owners[~found])
    return Affine.stack([values[~found], inner[signs >= 0], -inner[signs <= 0]])


def _typical(tape: Tape, values: Affine) -> Floats:
    """For each variable, the size at which it alone would use up a value's constant, or else 1."""
    rows, columns, data = values.terms
    sizes, typical = np.abs(values.constant[rows] / data), np.ones(tape.variables.size)
    known = (sizes > 0) & np.isfinite(sizes)
    typical[columns[known]] = sizes[known]
    return typical


def _assumptions(tape: Tape, live: Flags) -> list[Assumption]:
    found = []
    for step in tape.steps:
        columns = step.columns[live[step.columns]]
        places = tape.places(columns)[0]
        places = places[tape.arguments["assumed"][places]]
        if len(places):
            entries = tape.expanded(tape.stored(places))
            if tape.variables["kind"][columns[0]] >= Kind.LOGDET:
                entries = entries.reshape(
                    (len(columns), *[math.isqrt(len(places) // len(columns))] * 2)
                )
            plain = (tape.kinds(entries) == Kind.GIVEN).all()
            found.append(Assumption(step.node, entries if plain else None))
    return found
