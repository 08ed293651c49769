"""Projectors that we know: those of `optax.projections`, and our own for two cones.

Users wrap them to set a radius or a scale, so the trace gives only the name. The settings are
measured from the projector, and it must then agree with the library's at several points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from optax import projections

from cfpjax._src import compat, jaxprs
from cfpjax._src.linalg.basics import epsilon, norm
from cfpjax._src.problem import cones
from cfpjax._src.problem.layout import Layout
from cfpjax._src.reading.graph import Graph

Map = Callable[[Array], Array]
_FAR = 2.0**40


class _Family(NamedTuple):
    measure: Callable[[Map, Array], tuple[Array, ...]]
    """The settings, from the projector and a zero of the unknowns."""
    project: Callable[..., Array]
    values: Callable[..., Array]
    """At most 0 on the set, and nowhere more than the distance to it."""


def _corner(zero: Array) -> Array:
    return zero.at[(0,) * zero.ndim].set(_FAR)


def _simplex(x: Array, total: Array) -> Array:
    return jnp.append(-x, jnp.abs(x.sum() - total) / x.size**0.5)


def _semidefinite(x: Array) -> Array:
    row, column = np.triu_indices(x.shape[-1], 1)
    return jnp.append(-jnp.linalg.eigvalsh(x), jnp.abs(x - x.mT)[..., row, column] / 2)


def _second_order(x: Array) -> Array:
    return (jnp.linalg.norm(x[..., 1:], axis=-1) - x[..., 0]) / 2**0.5


def _plane(project: Map, zero: Array) -> tuple[Array, Array]:
    """The unit normal and the level, from a point that the projector moves."""

    def moved(points: Array) -> tuple[Array, Array]:
        feet = lax.map(project, points)
        best = jnp.argmax(jax.vmap(lambda move: norm(move.ravel()))(points - feet))
        return (points - feet)[best] / norm((points - feet)[best].ravel()), feet[best]

    probe = _probes(zero)[-1]
    rough, foot = moved(jnp.stack([probe, -probe]))
    foot = project(rough * jnp.vdot(rough, foot))
    normal, foot = moved((foot + rough * (1 + norm(foot.ravel())))[None])
    return normal, jnp.vdot(normal, foot)


def _radius(project: Map, zero: Array) -> tuple[Array]:
    """From the nearest point outside the ball that is tried, since one far away loses digits."""
    lengths = 4.0 ** np.arange(-20, 21)
    reached = lax.map(
        lambda length: project(_corner(zero) * (length / _FAR)).sum(), lengths.astype(zero.dtype)
    )
    return (reached[jnp.argmax(reached < 0.99 * lengths)],)


def _ends(project: Map, zero: Array) -> tuple[Array, Array]:
    return project(zero - jnp.inf), project(zero + jnp.inf)


_BOX = _Family(_ends, jnp.clip, lambda x, low, high: jnp.append(low - x, x - high))
_FAMILIES = {
    "projection_semidefinite_cone": _Family(
        lambda *_: (), cones.projection_semidefinite_cone, _semidefinite
    ),
    "projection_second_order_cone": _Family(
        lambda *_: (), cones.projection_second_order_cone, _second_order
    ),
    "projection_l1_ball": _Family(
        _radius, projections.projection_l1_ball, lambda x, r: (jnp.abs(x).sum() - r) / x.size**0.5
    ),
    "projection_l2_ball": _Family(
        _radius, projections.projection_l2_ball, lambda x, r: jnp.sqrt((x**2).sum()) - r
    ),
    "projection_simplex": _Family(
        lambda project, zero: (project(zero).sum(),), projections.projection_simplex, _simplex
    ),
    "projection_halfspace": _Family(
        _plane, projections.projection_halfspace, lambda x, a, b: jnp.vdot(a, x) - b
    ),
    "projection_hyperplane": _Family(
        _plane, projections.projection_hyperplane, lambda x, a, b: jnp.abs(jnp.vdot(a, x) - b)
    ),
    **dict.fromkeys(["projection_box", "projection_linf_ball", "projection_non_negative"], _BOX),
}


def _probes(zero: Array) -> Array:
    points = np.random.default_rng(0).normal(size=(6, *zero.shape))
    return jnp.asarray((points.T * [1e-3, 0.1, 1, 10, 1e3, 1e5]).T, zero.dtype)


class StandIn:
    """A function whose constraint is the projector's set."""

    def __init__(self, family: _Family, unknowns: Layout, total: int) -> None:
        self._total = total
        whole = len(unknowns.leaves) == 1 and not unknowns.is_complex
        shape = unknowns.leaves[0].shape if whole else (unknowns.size,)
        self._family, self._zero = family, jax.ShapeDtypeStruct(shape, unknowns.dtype)

        def values(x: Array, *settings: Array) -> Array:
            return jnp.ravel(family.values(x[: unknowns.size].reshape(shape), *settings))

        settings = jax.eval_shape(lambda zero: family.measure(lambda x: x, zero), self._zero)
        with compat.classic_rules():
            closed = jax.make_jaxpr(values)(
                jax.ShapeDtypeStruct((total,), unknowns.dtype), *settings
            )
        self.graph, self._consts = Graph(compat.opened(closed)), closed.consts

    def arrays(self, flat: Map) -> tuple[list[Any], Array]:
        """The constants of `graph`, and whether the projector is what its name suggests."""
        zero = jnp.zeros(self._zero.shape, self._zero.dtype)

        def project(x: Array) -> Array:
            return flat(jnp.pad(x.ravel(), (0, self._total - x.size)))[: x.size].reshape(zero.shape)

        def agrees(x: Array) -> Array:
            ours = self._family.project(x, *settings)
            return jnp.abs(project(x) - ours).max() <= 64 * epsilon(x) * norm(jnp.append(x, ours))

        settings = self._family.measure(project, zero)
        return self.graph.constants([*self._consts, *settings]), lax.map(
            agrees, _probes(zero)
        ).all()


def stand_in(jaxpr: Any, unknowns: Layout, total: int) -> StandIn | None:
    """For a projector of `unknowns`, which are the first of `total`."""
    tracebacks = (each.source_info.traceback for each in jaxprs.equations(jaxpr))
    names = {frame.function_name for each in tracebacks if each for frame in each.frames}
    family = next((family for name, family in _FAMILIES.items() if name in names), None)
    try:
        return None if family is None else StandIn(family, unknowns, total)
    except (ValueError, TypeError, IndexError):  # It is applied to a part, or to another shape.
        return None
