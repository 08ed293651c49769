"""A function that reads changing data from its surroundings is never solved with the old data."""

import collections
import enum
import functools
import os
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import cfpjax as cfp
from cfpjax._src.programs import cache

START = np.full(2, 2.0)


def rebound_number():
    bound = 3.0

    def lower():
        nonlocal bound
        bound = 1.0

    return lambda x: x - bound, lower


def integer_in_a_dict():
    settings = {"bound": 3}
    return lambda x: x - settings["bound"], lambda: settings.update(bound=1)


def integer_attribute():
    settings = types.SimpleNamespace(bound=3)
    return lambda x: x - settings.bound, lambda: setattr(settings, "bound", 1)


def attribute_in_a_slot():
    class Settings:
        __slots__ = ("bound", "unset")

    settings = Settings()
    settings.bound = 3
    return lambda x: x - settings.bound, lambda: setattr(settings, "bound", 1)


def list_that_grows():
    bounds = [3.0]
    return lambda x: [x - bound for bound in bounds], lambda: bounds.append(1.0)


def attribute_of_a_module():
    settings = types.ModuleType("settings")
    settings.bound = 3
    return lambda x: x - settings.bound, lambda: setattr(settings, "bound", 1)


def inherited_attribute_behind_a_property():
    class Base:
        limit = 3

    class Model(Base):
        @property
        def bound(self):
            return self.limit

        def excess(self, x):
            return x - self.bound

    return Model().excess, lambda: setattr(Base, "limit", 1)


def array_used_whole():
    bound = np.full(2, 3.0)
    return lambda x: x - bound, lambda: bound.fill(1)


def entry_of_an_array_in_a_tuple():
    data = (np.full((4, 4), 3.0).T[::2],)
    return lambda x: x - data[0][1, 2], lambda: data[0].put(6, 1)


def array_as_a_default():
    bound = np.full(2, 3.0)
    return lambda x, bound=bound: x - bound.mean(), lambda: bound.fill(1)


def array_in_a_partial():
    bound = np.full(2, 3.0)
    return functools.partial(lambda x, b: x - 1 * b, b=bound), lambda: bound.fill(1)


def large_array():
    bound = np.full(3_000_000, 3.0)
    return lambda x: x - bound.max(), lambda: bound.fill(1)


def callable_object():
    bound = np.full(2, 3.0)

    class Below:
        def __call__(self, x):
            return x - 1 * bound

    return Below(), lambda: bound.fill(1)


def array_in_a_derivative_rule():
    data = [np.full(2, 3.0)]

    @jax.custom_vjp
    def below(x):
        return x - data[0]

    below.defvjp(lambda x: (x - data[0], None), lambda _, weights: (weights,))
    return lambda x: below(x), lambda: data.insert(0, np.ones(2))


def deque():
    recent = collections.deque([3.0])
    return lambda x: x - recent[-1], lambda: recent.append(1.0)


def data_frame():
    table = pd.DataFrame({"top": [3.0]})
    return lambda x: x - table["top"].iloc[0], lambda: table.__setitem__("top", 1.0)


def deep_in_a_long_list():
    nested = [[[[[[[3.0] * 5000]]]]]]
    return lambda x: x - nested[0][0][0][0][0][0][-1], lambda: nested[0][0][0][0][0][0].append(1.0)


def environment():
    os.environ["TEST_TOP"] = "3"
    return lambda x: x - float(os.getenv("TEST_TOP")), lambda: os.environ.update(TEST_TOP="1")


def function_in_a_set():
    top = np.array([3.0])
    return cfp.Linear(functools.partial(lambda t, x: x - t[0], top), upper=0), lambda: top.fill(1)


def array_in_an_inner_jit():
    data = [np.full(2, 3.0)]
    return lambda x: jax.jit(lambda y: y - data[0])(x), lambda: data.insert(0, np.ones(2))


def array_that_another_trace_holds():
    caps = np.full(2, 3.0)
    held = jax.make_jaxpr(lambda x: x / caps)(START)
    return lambda x: x - caps, lambda: (caps.fill(1), held)


def array_of_a_set_that_another_trace_holds():
    caps = np.full(2, 3.0)
    held = jax.make_jaxpr(lambda x: x / caps)(START)
    return cfp.Box(upper=caps), lambda: (caps.fill(1), held)


def property_of_an_enum():
    capacities = {"coal": 3.0}

    class Plant(enum.StrEnum):
        COAL = "coal"

        @property
        def capacity(self):
            return capacities[self.value]

    plant = Plant.COAL
    return lambda x: x - plant.capacity, lambda: capacities.update(coal=1.0)


def attribute_of_a_number():
    price = type("Price", (float,), {})(5)
    price.cap = 3.0
    return lambda x: x - price.cap, lambda: setattr(price, "cap", 1.0)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "case",
    [
        rebound_number,
        integer_in_a_dict,
        integer_attribute,
        attribute_in_a_slot,
        list_that_grows,
        attribute_of_a_module,
        inherited_attribute_behind_a_property,
        array_used_whole,
        entry_of_an_array_in_a_tuple,
        array_as_a_default,
        array_in_a_partial,
        large_array,
        callable_object,
        array_in_a_derivative_rule,
        deque,
        data_frame,
        deep_in_a_long_list,
        environment,
        function_in_a_set,
        array_in_an_inner_jit,
        array_that_another_trace_holds,
        array_of_a_set_that_another_trace_holds,
        property_of_an_enum,
        attribute_of_a_number,
    ],
)
def test_a_bound_that_falls_from_three_to_one_is_noticed(case, x64):
    with jax.enable_x64(x64):
        constraint, lower = case()
        assert cfp.solve(constraint, START, method=cfp.Relaxed()).check().steps == 0
        lower()
        x = cfp.solve(constraint, START, method=cfp.Relaxed()).check().x
    np.testing.assert_allclose(x, 1, atol=1e-4)


def test_new_captured_arrays_and_unrelated_state_keep_the_compiled_program():
    class Tracker:
        def near(self, x):
            return jax.nn.softplus(jnp.sum((x - self.target) ** 2)) - 1

    tracker, programs = Tracker(), set()
    for step in range(4):
        tracker.step, tracker.target = step, np.full(2, 5.0 * step)
        x = np.asarray(cfp.solve(tracker.near, START).check().x)
        assert np.logaddexp(0, ((x - 5 * step) ** 2).sum()) <= 1 + 1e-6
        programs.add(max(cache._programs.values(), key=lambda entry: entry.last_use).program)
    assert len(programs) == 1


def test_new_numbers_in_new_closures_share_one_program():
    programs = set()
    for top in (1, 2.5, 0.25):
        np.testing.assert_allclose(cfp.project(lambda x, top=float(top): x - top, [9.0]).x, top)
        programs.add(max(cache._programs.values(), key=lambda entry: entry.last_use).program)
    assert len(programs) == 1


@pytest.mark.parametrize(
    "make",
    [
        lambda top: lambda x: jax.lax.cond(x[0] > 0, lambda: x - top, lambda: x - 1.0 * top),
        lambda top: (
            lambda x: jax.lax.while_loop(
                lambda s: s[0] < 1.5, lambda s: (s[0] + 1, s[1] - top / 2), (0.0, x)
            )[1]
        ),
    ],
    ids=["cond", "while_loop"],
)
def test_new_numbers_in_control_flow_compile_nothing(make, compilations):
    for top in (1.5, 1.25, 0.75):
        before, found = len(compilations), cfp.solve(make(top), START, method=cfp.Relaxed())
        np.testing.assert_allclose(found.x, top)
    assert len(compilations) == before > 0


def test_a_new_structure_of_the_values_is_noticed():
    names = ["old"]

    def constraint(x):
        return {names[0]: x}

    cfp.solve(constraint, START, method=cfp.Relaxed())
    names[0] = "new"
    assert list(cfp.solve(constraint, START, method=cfp.Relaxed()).conflict) == ["new"]


def test_state_that_a_function_keeps_for_itself_causes_no_new_trace():
    calls = {"count": 0}

    def constraint(x):
        calls["count"] += 1
        return x

    for _ in range(3):
        constraint(cfp.solve(constraint, START, method=cfp.Relaxed()).x)
    assert calls["count"] == 1 + 3


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.grad, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_a_second_derivative_through_new_closures_compiles_nothing(transform):
    def total(top):
        rules = [lambda x: x.sum() - top, cfp.Equal(lambda x: x[0] - top)]
        return cfp.project(rules, np.array([3.0, 4.0, 1.0])).x @ jnp.array([top, 1, 0])

    def count(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    compiled = []
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        assert transform(total)(1.0) == pytest.approx(2.0)
        first = len(compiled)
        assert transform(total)(1.5) == pytest.approx(3.0)
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert len(compiled) == first > 0
