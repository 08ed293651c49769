"""Convex layers in the units of their field, most of them with data in their matrices.

Each twin is stated in units near 1, where a conic solver is at its best. Its `unit` takes it back.
"""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jax import lax

import cfpjax as cfp
from benchmarks.models.layers import Layer, layer, norm


def about(rng, centre, spread, count):
    """A batch of arrays whose entries are within this share of the `centre`'s."""
    return centre * rng.uniform(1 - spread, 1 + spread, (count, *np.shape(centre)))


@layer
def battery(rng, count):
    """Kilowatts in and out of a store of 4,000 kWh, for a day of prices in dollars."""

    def build(price, gain):
        level = lambda p: 2000 + jnp.cumsum(gain[0] * p[0] - gain[1] * p[1])  # noqa: E731
        rules = [
            cfp.Box(0, 900),
            cfp.Linear(level, 400, 4000),
            cfp.Equal(lambda p: level(p)[-1] - 2000),
        ]
        return lambda p: price @ (p[0] - p[1]) + 1e-5 * (p**2).sum(), rules

    def twin(p, price, gain):
        level = 2 + cp.cumsum(gain[0] * p[0] - gain[1] * p[1])
        rules = [p >= 0, p <= 0.9, level >= 0.4, level <= 4, level[-1] == 2]
        return price @ (p[0] - p[1]) + 0.01 * cp.sum_squares(p), rules

    price = about(rng, 0.14 + 0.06 * np.sin(np.arange(24) / 2), 0.3, count)
    return Layer(
        np.zeros((2, 24)),
        [price, about(rng, np.array([0.94, 1.06]), 0.03, count)],
        build,
        twin,
        1e3,
    )


@layer
def dispatch(rng, count):
    """Five plants deliver about 3,000,000 kW in each of eight hours, less their losses."""
    fuel, wear = np.array([0.02, 0.026, 0.031, 0.04, 0.055]), np.array([9, 7, 8, 5, 3]) * 1e-9

    def build(demand, delivered):
        rules = [
            cfp.Box(5e4, 1.1e6),
            cfp.Equal(lambda P: P @ delivered - demand),
            lambda P: jnp.abs(jnp.diff(P, axis=0)) - 1.5e5,
        ]
        return lambda P: (P @ fuel + P**2 @ wear).sum(), rules

    def twin(P, demand, delivered):
        rules = [P >= 0.05, P <= 1.1, P @ delivered == demand / 1e6, cp.abs(cp.diff(P)) <= 0.15]
        return 100 * cp.sum(P @ fuel + cp.square(P) @ (1e6 * wear)), rules

    demand = about(rng, 3e6 + 5e5 * np.sin(np.arange(8) / 1.5), 0.04, count)
    return Layer(
        np.zeros((8, 5)), [demand, about(rng, np.full(5, 0.96), 0.03, count)], build, twin, 1e6
    )


@layer
def stance(rng, count):
    """Newtons at four feet, inside their friction cones, with a ridge of 1e-5."""
    feet = np.array([[0.35 * a, 0.2 * b, -0.45] for a in (1, -1) for b in (1, -1)])
    turning = np.hstack([np.cross(foot, np.eye(3)).T for foot in feet])

    def build(arms, wrench):
        def cost(f):
            return ((jnp.append(f.sum(0), arms @ f.ravel()) - wrench) ** 2).sum() + 1e-5 * (
                f**2
            ).sum()

        return cost, [lambda f: norm(f[:, :2], axis=1) - 0.6 * f[:, 2], lambda f: f[:, 2] - 450]

    def twin(f, arms, wrench):
        net = cp.hstack([cp.sum(f, 0), arms @ cp.vec(f, "C")])
        cost = 1e3 * cp.sum_squares(net - wrench / 100) + 0.01 * cp.sum_squares(f)
        return cost, [cp.norm(f[:, :2], axis=1) <= 0.6 * f[:, 2], f[:, 2] <= 4.5]

    wrench = [0, 0, 800, 0, 0, 0] + rng.normal(size=(count, 6)) * [250, 250, 150, 60, 80, 40]
    return Layer(np.zeros((4, 3)), [about(rng, turning, 0.2, count), wrench], build, twin, 100)


@layer
def arm_velocity(rng, count):
    """Seven joints follow a tool's speed in millimetres a second, and stay clear of two walls."""

    def build(jacobian, speed, walls):
        rules = [cfp.Box(-1.5, 1.5), lambda q: walls @ q - 120]
        return lambda q: ((jacobian @ q - speed) ** 2).sum() + 1e-2 * q @ q, rules

    def twin(q, jacobian, speed, walls):
        cost = cp.sum_squares((jacobian @ q - speed) / 10) + 1e-4 * cp.sum_squares(q)
        return cost, [cp.abs(q) <= 1.5, walls @ q / 100 <= 1.2]

    reach = np.linspace(800, 100, 7)
    jacobian, walls = (reach * rng.uniform(-1, 1, (count, rows, 7)) for rows in (3, 2))
    return Layer(np.zeros(7), [jacobian, 700 * rng.normal(size=(count, 3)), walls], build, twin)


@layer
def rebalancing(rng, count):
    """A book of five million dollars, with a cap on its factor risk and a fee on each trade."""
    held = 5e6 * rng.dirichlet(np.full(16, 8.0))

    def build(gains, loadings):
        def cost(w):
            return 1e-7 * w @ w - gains @ w + 2e-3 * jnp.abs(w - held).sum()

        rules = [
            cfp.Box(0, 8e5),
            cfp.Equal(lambda w: w.sum() - 5e6),
            lambda w: norm(loadings @ w) - 1.2e5,
        ]
        return cost, rules

    def twin(w, gains, loadings):
        cost = 0.1 * cp.sum_squares(w) - gains @ w + 2e-3 * cp.norm1(w - held / 1e6)
        return cost, [w >= 0, w <= 0.8, cp.sum(w) == 5, cp.norm(loadings @ w) <= 0.12]

    data = [0.06 + 0.04 * rng.normal(size=(count, 16)), 0.08 * rng.normal(size=(count, 3, 16))]
    return Layer(np.zeros(16), data, build, twin, 1e6)


@layer
def water_network(rng, count):
    """Pressures in pascals along a ring of twelve pipes, of which three junctions have pumps."""
    ring, pumps = np.eye(12) - np.roll(np.eye(12), 1, 1), np.arange(12) % 4 == 0
    tariff = np.array([1.0, 1.3, 0.8])

    def build(conductance, demand):
        outflow = lambda p: ring.T @ (conductance * (ring @ p))  # noqa: E731
        rules = [cfp.Box(2.5e5, 7e5), cfp.Equal(lambda p: outflow(p)[~pumps] + demand)]
        return lambda p: 1e-5 * tariff @ p[pumps] + 1e-10 * ((p - 3e5) ** 2).sum(), rules

    def twin(p, conductance, demand):
        outflow = 1e7 * ring.T @ cp.multiply(conductance, ring @ p)
        rules = [p >= 2.5, p <= 7, outflow[~pumps] == -100 * demand]
        return tariff @ p[pumps] + cp.sum_squares(p - 3), rules

    data = [about(rng, np.full(12, 2e-7), 0.5, count), about(rng, np.full(9, 0.012), 0.6, count)]
    return Layer(np.zeros(12), data, build, twin, 1e5)


@layer
def radio_power(rng, count):
    """200 milliwatts over sixteen channels, of which 1e-7 may leak to each of three neighbours."""

    def build(noise, leaks):
        rules = [cfp.Box(lower=0), lambda p: p.sum() - 200, lambda p: 1e7 * (leaks @ p) - 1]
        return lambda p: -180e3 * jnp.log2(1 + p / noise).sum(), rules

    def twin(p, noise, leaks):
        return -cp.sum(cp.log(p + noise / 10)), [p >= 0, cp.sum(p) <= 20, 1e8 * leaks @ p <= 1]

    noise, leaks = (
        10 ** rng.uniform(-1, 1.5, (count, 16)),
        10 ** rng.uniform(-11, -8.5, (count, 3, 16)),
    )
    return Layer(np.zeros(16), [noise, leaks], build, twin, 10)


@layer
def pendulum(rng, count):
    """Newtons on the cart of an upright pendulum, over 16 steps in which a tilt grows 200 times."""
    A = np.eye(4) + 0.06 * np.array([[0, 1, 0, 0], [0, 0, -2, 0], [0, 0, 0, 1], [0, 0, 42, 0]])
    B, weights = 0.06 * np.array([0, 0.05, 0, -0.2]), np.array([10, 1, 100, 1, 1e-4])

    def build(first, A):
        def motion(z):
            return z[:, :4] - jnp.vstack([first, z[:-1, :4]]) @ A.T - jnp.outer(z[:, 4], B)

        def cost(z):
            return (z**2 @ weights).sum() + 1e3 * (
                jnp.maximum(jnp.abs(z[:, 0]) - 0.3, 0) ** 2
            ).sum()

        return cost, [cfp.Equal(motion), lambda z: jnp.abs(z[:, 4]) - 40]

    def twin(z, first, A):
        start = cp.Variable((1, 4))
        moved = cp.vstack([start, z[:-1, :4]]) @ A.T + z[:, 4:] @ B[None]
        cost = cp.sum(cp.square(z) @ weights) + 1e3 * cp.sum_squares(cp.pos(cp.abs(z[:, 0]) - 0.3))
        return cost, [start[0] == first, z[:, :4] == moved, cp.abs(z[:, 4]) <= 40]

    first = rng.uniform(-1, 1, (count, 4)) * [0.35, 0.3, 0.15, 0.3]
    return Layer(np.zeros((16, 5)), [first, about(rng, A, 0.02, count)], build, twin)


@layer
def freight(rng, count):
    """4,000 tonnes from five depots to seven towns. The totals agree only to their rounding."""

    def build(fares, supply, demand):
        sums = cfp.Equal(lambda T: (T.sum(1) - supply, T.sum(0) - demand))
        return lambda T: (fares * T).sum() + 0.01 * (T**2).sum(), [cfp.Box(lower=0), sums]

    def twin(T, fares, supply, demand):
        rules = [T >= 0, cp.sum(T, 1) == supply / 1e3, cp.sum(T, 0) == demand / 1e3]
        return cp.sum(cp.multiply(fares, T)) + 10 * cp.sum_squares(T), rules

    totals = [4000 * rng.dirichlet(np.full(size, 9.0), count) for size in (5, 7)]
    return Layer(
        np.zeros((5, 7)), [rng.uniform(20, 90, (count, 5, 7)), *totals], build, twin, 1e3, varied=1
    )


@layer
def truss(rng, count):
    """Bar forces in newtons that carry loads of 200,000 with the least steel and strain."""
    bars = rng.normal(size=(8, 20)) * (rng.random((8, 20)) < 0.4) + np.eye(8, 20)
    bars, lengths = bars / np.maximum(np.linalg.norm(bars, axis=0), 1), rng.uniform(2, 6, 20)

    def build(cosines, loads):
        def cost(f):
            return 3e-5 * lengths @ jnp.abs(f) + 1e-10 * lengths @ f**2

        return cost, [cfp.Linear(cosines, loads, loads), cfp.Box(-3e5, 5e5)]

    def twin(f, cosines, loads):
        cost = 3 * lengths @ cp.abs(f) + lengths @ cp.square(f)
        return cost, [cosines @ f == loads / 1e5, f >= -3, f <= 5]

    data = [about(rng, bars, 0.1, count), rng.uniform(-2e5, 2e5, (count, 8))]
    return Layer(np.zeros(20), data, build, twin, 1e5)


@layer
def alloy(rng, count):
    """A melt of 25,000 kg from twelve lots of scrap: a linear program with a ridge of 1e-6."""
    grade = np.array([0.18, 0.08, 0.02, 4e-4])

    def build(prices, contents):
        rules = [
            cfp.Box(0, 9000),
            cfp.Equal(lambda m: m.sum() - 25_000),
            cfp.Linear(contents, 24_000 * grade, 26_000 * grade),
        ]
        return lambda m: prices @ m + 1e-6 * m @ m, rules

    def twin(m, prices, contents):
        shares = cp.multiply(contents @ m, 1 / grade)
        rules = [m >= 0, m <= 9, cp.sum(m) == 25, shares >= 24, shares <= 26]
        return prices @ m + 1e-3 * cp.sum_squares(m), rules

    contents = about(rng, np.outer(grade, np.ones(12)), 0.7, count)
    contents *= (grade / contents.mean(2))[..., None]
    return Layer(np.zeros(12), [rng.uniform(0.8, 2.5, (count, 12)), contents], build, twin, 1e3)


@layer
def heating(rng, count):
    """Watts that keep a house between 292 and 296 kelvin, with a charge on the day's peak."""

    def build(price, kept, outside):
        def warmth(power):
            def hour(inside, given):
                return (kept[0] * inside + (1 - kept[0]) * given[0] + 1.5e-4 * given[1],) * 2

            return lax.scan(hour, 293 + 0 * power[0], (outside, power))[1]

        def cost(power):
            return 1e-3 * price @ power + 4e-4 * power.max() + 2e-9 * power @ power

        return cost, [cfp.Box(0, 15_000), cfp.Linear(warmth, 292, 296)]

    def twin(power, price, kept, outside):
        inside, loss = cp.Variable(25), cp.Variable(24)
        rules = [inside[0] == 0, loss == inside[:-1] + 293 - outside, inside >= -1, inside <= 3]
        rules += [inside[1:] == inside[:-1] - loss + kept[0] * loss + 0.15 * power]
        cost = price @ power + 0.4 * cp.max(power) + 2e-3 * cp.sum_squares(power)
        return cost, [*rules, power >= 0, power <= 15]

    price = about(rng, 0.2 + 0.1 * np.sin(np.arange(24) / 2), 0.2, count)
    outside = about(rng, 275 + 4 * np.sin(np.arange(24) / 4), 0.005, count)
    return Layer(
        np.zeros(24), [price, about(rng, np.array([0.95]), 0.01, count), outside], build, twin, 1e3
    )
