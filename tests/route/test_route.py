"""Which stages a call gets. Nothing here is solved."""

import jax.numpy as jnp
import numpy as np
import pytest

import cfpjax as cfp
from cfpjax._src.engine.options import Options, limits
from cfpjax._src.problem.objective import Lowest, Nearest
from cfpjax._src.programs.cache import prepare
from cfpjax._src.programs.feasibility import ANY_POINT
from cfpjax._src.programs.optimum import LEAST, NEAREST
from cfpjax._src.route import Context, route

AUTO, BOX = cfp.Auto(), cfp.Box(0, 1)
ROWS = cfp.Linear(np.random.default_rng(0).normal(size=(300, 8)), upper=1)
EAGER, TRACED = Context(AUTO, hosted=True), Context(AUTO, hosted=False)
BATCH, CONIC = TRACED._replace(batched=True, own_entries=8), Context(cfp.Conic(), hosted=False)
SQUARES, SMOOTH = Lowest(lambda x: x @ x), Lowest(lambda x: jnp.exp(x).sum())


def curved(x):
    return jnp.exp(x).sum() - 9


@pytest.mark.parametrize(
    ("goal", "constraints", "size", "call", "expected"),
    [
        (None, curved, 8, EAGER, "LOOP LOOP LAST_RESORT"),
        (None, curved, 8, TRACED, "LOOP LOOP"),
        (None, curved, 8, Context(cfp.LiGao(), hosted=True), "LOOP LOOP"),
        (None, ROWS, 8, BATCH, "LOOP PIVOTS"),
        (None, ROWS, 8, BATCH._replace(race=True), "LOOP LOOP"),
        (None, curved, 8, CONIC, "CALLBACK"),
        (None, jnp.sin, 8, CONIC, "CALLBACK LOOP"),
        (Nearest(), BOX, 8, EAGER, "CLOSED_FORM"),
        (Nearest(), ROWS, 8, TRACED, "PIVOTS"),
        (Nearest(), ROWS, 8, BATCH, "SPLITTING PIVOTS"),
        (Nearest(), ROWS, 8, BATCH._replace(own_entries=2400), "PIVOTS"),
        (Nearest(), ROWS, 8, TRACED._replace(history=True), "SEARCH"),
        (Nearest(), [BOX, cfp.Ball(0, 9)], 1000, TRACED, "ASCENT SEARCH"),
        (SQUARES, ROWS, 8, EAGER, "ENGINE PIVOTS_ON_PIECES"),
        (SMOOTH, ROWS, 8, TRACED, "SEARCH"),
        (SMOOTH, BOX, 200, EAGER, "GRADIENTS ENGINE SEARCH"),
    ],
)
def test_the_route(goal, constraints, size, call, expected):
    kind = ANY_POINT if goal is None else NEAREST if isinstance(goal, Nearest) else LEAST
    arguments = np.zeros(size), constraints, (), call.method, limits(None, None), Options(), goal
    steps = route(prepare(kind, *arguments)[0].structure, call)
    assert " ".join(step.kind.name for step in steps) == expected


def test_describe_prints_it():
    found = cfp.describe(ROWS, np.zeros(8), objective=SMOOTH.function)
    assert found.route[:2] == ("an engine", "the method of multipliers")
    assert found.route_under_jit == found.route[1:]
    assert "Route: an engine > the method" in repr(found)
