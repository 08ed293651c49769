"""A user's own method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfpjax as cfp
from tests.helpers import PAPER_START, paper, paper_jacobian


class HeavyBall(cfp.Method):
    momentum: float = 0.2
    note: str = "a field that is no number"

    def init(self, point):
        return jnp.zeros_like(point.x)

    def step(self, point, velocity):
        normal, distance = point.cut()
        velocity = self.momentum * velocity - distance * normal
        return cfp.Move(point.x + velocity, velocity)


def test_its_iterates_are_those_of_a_transcription():
    found = cfp.solve(paper, PAPER_START, method=HeavyBall(0.3), history="iterates", max_steps=999)
    x, velocity = PAPER_START, 0
    for ours in found.check().history.iterates[1:9]:
        values = paper(x, np)
        slope = paper_jacobian(x)[values.argmax()]
        velocity = 0.3 * velocity - values.max() * slope / (slope @ slope)
        np.testing.assert_allclose(ours, x := x + velocity)


@pytest.mark.slow
def test_it_works_in_batches_and_is_guarded():
    parts, starts = [lambda x: 1 - jnp.log(x).sum(), cfp.Box(0, 3)], np.array([[-2, 1], [1, 1.0]])
    batch = cfp.solve_batch(parts, starts, method=HeavyBall()).check()
    mapped = jax.jit(jax.vmap(lambda x, m: cfp.solve(parts, x, method=HeavyBall(m))))(
        starts, np.full(2, 0.2)
    )
    assert (np.log(batch.x).sum(1) >= 1 - 1e-6).all()
    np.testing.assert_allclose(mapped.x, batch.x)


MISTAKES = {
    "must return a `cfpjax.Move`": lambda x: x,
    r"float64\[1\] as its `x`": lambda x: cfp.Move(x[:1]),
    r"float32\[4\] as its `x`": lambda x: cfp.Move(x.astype("float32")),
    "as its `memory`, which must be None": lambda x: cfp.Move(x, x),
    "as its `step_size`": lambda x: cfp.Move(x, None, x),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_wrong_move_is_named(message):
    class Wrong(cfp.Method):
        def step(self, point, memory):
            return MISTAKES[message](point.x)

    with pytest.raises(TypeError, match=f"Wrong.step.*{message}"):
        cfp.solve(paper, PAPER_START, method=Wrong())
