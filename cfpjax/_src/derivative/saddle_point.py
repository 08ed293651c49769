"""Any optimum, as a saddle point of the augmented Lagrangian: `grad(phi)(x, y) = 0`.

The envelopes hold the active set, so there is no face to find. The linearised conditions are solved
by the method of multipliers itself, with its factor frozen, and their residual is checked.
"""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from cfpjax._src.derivative.tangent import Outputs, solved
from cfpjax._src.linalg.basics import divide, epsilon, largest, noise, norm, plain_norm
from cfpjax._src.optimum.multipliers import Iterate, Lagrangian, Sites, newton
from cfpjax._src.optimum.multipliers.method import refined, scaled
from cfpjax._src.problem.problem import Problem
from cfpjax._src.tolerances import Tolerances

Pair = list[Array]
_MOST_ROUNDS = 100
_REFINING_STEPS = 500


def of_saddle_point(
    sites: Sites,
    given: Literal["all", "multipliers", "point"],
    problem: Problem,
    fixed: Problem,
    at: Iterate,
) -> tuple[Outputs, Array]:
    """What is not `given` of the iterate, since another stage may have run, is first found."""
    at = scaled(sites, fixed, at) if given == "multipliers" else at
    trusted = at.scaling.lengths.any()
    if given == "point":
        found, trusted = refined(sites, fixed, at, _REFINING_STEPS)
        trusted &= largest((found.x - at.x) / found.scaling.lengths) <= 0.01
        at = found
    x, frozen, stiffest = at.x, Lagrangian(fixed, sites), Tolerances.of(at.x).stiffest
    rho = at._replace(stiffness=jnp.asarray(stiffest, x.dtype)).rho(sites)
    # Stiffer penalties magnify what is left of the operands. This takes that off again.
    probe = at.scaling.lengths * noise(0, x.shape, x.dtype)
    seen, change = jax.jvp(lambda x: frozen.evaluate(x, at.y, rho, 0 * rho)[1], (x,), (probe,))
    # A value that is zero at its own least, as `abs(u)` is, pins the point with any multiplier.
    pins = ~sites.steady & (at.y == 0) & (seen.operands == 0) & (change.operands == 0)
    y = jnp.where(pins, rho * at.scaling.ranges, 2 * at.y - seen.multipliers)
    # So do its two pieces. Of any other piece that only touches, this takes the side that stays.
    touches = sites.pieces & (y == 0) & (seen.operands == 0)
    y = jnp.where(touches, epsilon(x) ** 2 * rho * at.scaling.ranges, y)
    model, metric, eps = newton.linearize(frozen, x, y, rho), at.scaling.metric, epsilon(x)
    system, roots = newton.factorize(model, eps * metric), lax.rsqrt(metric)
    rates = divide(model.seen.rho, model.weights)

    units = jnp.append(roots, jnp.sqrt(jnp.abs(rates) / stiffest))

    def solve(times: Callable[[Array], Array], right: Array) -> tuple[Array, Array]:
        """A Newton step in `x` and an update of `y`, in turn."""
        scale, enough = norm(right * units), max(10 * eps * stiffest, 1e-6)

        def half_round(state: Any) -> Any:
            solution, error, count, _ = state
            misses, stepping = right - times(solution), count % 2 == 0
            new = jnp.where(stepping, plain_norm(divide(misses * units, scale)), error)
            # Once it is accurate enough, it goes on only while it gains fast.
            gaining = (new < error * jnp.where(new <= enough, 0.3, 0.99)) | (count <= 4)
            going = ~stepping | (gaining & (new > 16 * eps) & (count < 2 * _MOST_ROUNDS))
            step = system.solve(jnp.where(stepping & going, misses[: x.size], 0), 1e-3)
            solution += jnp.append(step, jnp.where(stepping, 0, -rates * misses[x.size :]))
            return solution, new, count + 1, going

        begun = 0 * right, jnp.full_like(scale, jnp.inf), jnp.int32(0), jnp.array(True)
        solution, error, *_ = lax.while_loop(lambda state: state[-1], half_round, begun)
        return solution, error <= enough

    lagrangian = Lagrangian(problem, sites)

    def value(root: Array) -> Array:
        return lagrangian.evaluate(*jnp.split(root, [x.size]), rho, 0 * rho)[0]

    root = jnp.split(solved(jax.grad(value), jnp.append(x, y), solve), [x.size])
    multipliers = root[1] + lax.stop_gradient(at.y - y)
    least = _at_saddle(Lagrangian(problem, sites, in_data=True), root, rho)
    return (root[0], lagrangian.duals(multipliers), least), trusted


def _at_saddle(lagrangian: Lagrangian, root: Pair, rho: Array) -> Array:
    """The least value. By the envelope theorem, its derivative needs none of `root`.

    So it has one where the point is not unique. Its second derivative does follow `root`.
    """

    def value(root: Pair) -> Array:
        return lagrangian.evaluate(*root, rho, 0 * rho)[0]

    closed, data = jax.closure_convert(value, root)

    @jax.custom_jvp
    def least(root: Pair, data: Any) -> Array:
        return closed(root, *data)

    @least.defjvp
    def _(primals: tuple[Pair, Any], tangents: tuple[Pair, Any]) -> tuple[Array, Array]:
        return jax.jvp(lambda data: closed(primals[0], *data), primals[1:], tangents[1:])

    return least(root, data)
