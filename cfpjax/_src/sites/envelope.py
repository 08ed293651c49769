"""Evaluates a graph with an envelope at each site, and with domains extended past their edges."""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cfpjax._src import jaxprs
from cfpjax._src.graph import Node
from cfpjax._src.linalg.basics import divide, epsilon, total
from cfpjax._src.node import Node as Pytree
from cfpjax._src.node import static
from cfpjax._src.problem.trace import CHOICES
from cfpjax._src.sites import barrier, forms, supports
from cfpjax._src.sites.forms import Ranked, Squares
from cfpjax._src.sites.graph import SiteGraph, is_hinge, is_square, line_input, takes_free_matrix
from cfpjax._src.sites.supports import Support


class Kind(enum.IntEnum):
    CONSTRAINT = 0
    """Its multiplier is unbounded, and has the units of a price."""
    KINK = 1
    """Its multiplier is a slope between about -1 and 1."""
    EDGE = 2
    """The edge of a domain. It has no multiplier: below `1 / rho`, a Taylor polynomial holds."""


class Penalty(NamedTuple):
    """What a site is given. Each has the shape of its operand."""

    y: Array
    rho: Array
    tap: Array
    """Zeros that are added to its value. The derivative in them is the site's weight."""
    guess: Array | None = None
    """Where the last Newton step expected the multiplier. See `supports.secant`."""


class Site(Pytree):
    """What was seen at a site."""

    operand: Array
    multiplier: Array
    rho: Array
    """The penalty that it used: one for each set."""
    kind: Kind = static()


class Envelope:
    """One evaluation. A `scan` is one entry in `given` and `sites`: the list for its body.

    Args:
        given: A `Penalty` for each site in order, or None for a run that only lists the sites.
        in_data: Whether the value needs its derivative in the data of its sets.
        smoothing: The weight of a barrier for each inequality. Where it is zero there is none.

    Attributes:
        hidden: Whether there may be a kink that has no site.
        barriers: Those of matrix inequalities, which are no part of any value.
        negatives: For each divisor, how many of its entries or matrices are past their poles.
    """

    def __init__(
        self, given: Sequence[Any] | None, in_data: bool = False, smoothing: Array | None = None
    ) -> None:
        self._given, self._in_data = None if given is None else iter(given), in_data
        self._smoothing, self.barriers = smoothing, list[Array]()
        self.sites: list[Any] = []
        self.negatives: list[Array] = []
        self.hidden = False

    def penalty(self, u: Array, axes: tuple[int, ...] = ()) -> Penalty:
        own = Penalty(0 * u, 1 + 0 * u, 0 * u) if self._given is None else next(self._given)
        return own._replace(rho=jnp.broadcast_to(own.rho.min(axes, keepdims=True), u.shape))

    def kink(self, support: Support, u: Array) -> Array:
        y, rho, tap, guess = self.penalty(u, support.axes)
        v = support.project(y + rho * u, guess)
        self.sites.append(Site(u, v, rho, Kind.KINK))
        return total(_envelope(u, y, rho, v) + tap, support.axes)

    def slab(self, level: Array, lower: Any, upper: Any) -> Array:
        """The indicator of `lower <= level <= upper`.

        It chooses among the bounds and not among their distances, so that the tangents of `level`
        pass through no choice, and a batch that shares its rows shares them too.
        """
        y, rho, tap, guess = self.penalty(level)
        over = jnp.where(upper < jnp.inf, level - upper, -jnp.inf)
        under = jnp.where(lower > -jnp.inf, level - lower, jnp.inf)
        above, free = (y + rho * over > 0) | (lower == upper), y + rho * under >= 0
        u = level - jnp.where(above | free & (guess is None or guess >= 0), upper, lower)
        v = supports.secant(jnp.where(free & ~above, 0, y + rho * u), y + rho * u, guess)
        nearest = level - jnp.where(jnp.abs(over) <= jnp.abs(under), upper, lower)
        if (mu := self._smoothing) is not None:
            is_high = over + under + 2 * y / rho > 0
            side, gap = jnp.where(is_high, 1, -1), level - jnp.where(is_high, upper, lower)
            soft = (mu != 0) & (lower < upper) & jnp.isfinite(gap)
            depth, width = jnp.where(soft, -side * (gap + y / rho), 0), upper - lower
            own = barrier.between(depth, jnp.where(soft, width, 1), jnp.where(soft, mu, 1), rho)
            u, v = jnp.where(soft, gap, u), jnp.where(soft, side * own, v)
        self.sites.append(Site(nearest, v, rho, Kind.CONSTRAINT))
        return total(_envelope(u, y, rho, v) + tap)

    def outside(self, project: Callable[[Array], Array], u: Array, kind: Kind) -> Array:
        """A set's indicator as a `CONSTRAINT`, or the distance from it as a `KINK`."""
        y, rho, tap, _ = self.penalty(u, (-1,))
        foot = project(u + y / rho)
        v = y + rho * (u - foot)
        v = supports.BALL.project(v, None) if kind == Kind.KINK else v
        self.sites.append(Site(u, v, rho, kind))
        moved = foot if self._in_data else _without_tangent(foot)
        return (_envelope(u - moved, y, rho, v) + tap).sum()

    def edge(self, function: Callable[[Array], Array], u: Array, order: int) -> Array:
        """`function`, continued below a positive floor by its Taylor polynomial of this order."""
        rho = self.penalty(u).rho
        self.sites.append(Site(u, jnp.zeros_like(u), rho, Kind.EDGE))
        floor, inside = 1 / rho, u >= 1 / rho

        def slope(at: Array) -> Array:  # Along `floor`, so that nothing overflows.
            return jax.jvp(function, (at,), (floor,))[1]

        first, second = jax.jvp(slope, (floor,), (floor,))
        below = jnp.where(inside, 0, u * rho - 1)
        rest = below * (first + below * second / 2 * (order - 1))
        return function(jnp.where(inside, u, floor)) + rest

    def run(self, graph: SiteGraph, inputs: Sequence[Any], bounded: bool = False) -> list[Any]:
        """The outputs. If they are only `bounded` above, those that another exceeds may be -inf."""
        values: dict[Node, Any] = dict(zip(graph.inputs, inputs, strict=True))
        known: dict[Node, Any] = {}
        for node in graph.nodes:
            if node.run is None:
                continue
            arrays, value = [values[each] for each in node.inputs], None
            if node in graph.live and node not in graph.exact:
                own = [known.get(each) for each in node.inputs]
                if takes_free_matrix(node):  # It is convex only where that is symmetric.
                    arrays[0] = (arrays[0] + arrays[0].mT) / 2
                if is_hinge(node):
                    value = self._hinge(node, values)
                else:
                    value, known[node] = self._visit(graph, node, arrays, own)
            if isinstance(form := known.get(node), Ranked) and node in graph.returned:
                value, known[node] = self._returned(form, node, bounded), None
            self.hidden |= node in graph.exact and node.op in jaxprs.COMPARISONS
            values[node] = node.run(*arrays) if value is None else value
        self.negatives += [(values[each] < 0).sum(dtype=each.aval.dtype) for each in graph.poles]
        return [values[each] for each in graph.outputs]

    def _visit(
        self, graph: SiteGraph, node: Node, inputs: list[Any], own: list[Any]
    ) -> tuple[Any, Any]:
        """The node's value, or None if that is as written, and its form."""
        if form := forms.ranked(node, inputs, own):
            single = len(form.ranks) == 1 and node.op not in ("top_k", "eigh", "sort", "svd")
            return (self._total(form), None) if single else (None, form)
        if ranks := [each for each in own if isinstance(each, Ranked)]:
            return self._reduced(node, ranks[0]), None
        if node.op == "cfpjax_foot":
            return None, lambda u: node.run(*inputs[:-1], u)  # type: ignore[misc]
        if node.op == "sub" and callable(own[1]):
            return None, (own[1], inputs[0])
        if node.op == "cfpjax_length" and own[0]:
            return self.outside(own[0][0], own[0][1], Kind.KINK), None
        if node.op == "sqrt" and isinstance(own[0], Squares) and not graph.is_smoothed(node):
            return self._length(own[0]), None
        if is_square(node) and node.inputs[0].op == "sqrt" and isinstance(own[0], Squares):
            return own[0].value, own[0]  # A squared norm has no tip.
        if node.op == "sqrt" and isinstance(own[0], Squares):
            return _root(inputs[0]), own[0] if all(map(is_square, graph.users[node])) else None
        if node.op == "reduce_sum":
            return total(inputs[0], node.params["axes"]), forms.squares(node, inputs, own)
        if node.op in _RULES:
            return _RULES[node.op](self, graph, node, *inputs), None
        by_index = any(each.varies and each.aval.dtype.kind in "iu" for each in _arrays(node))
        inner = {op for each in jaxprs.inner(node) for op in jaxprs.primitives(each)}
        self.hidden |= bool({node.op, *inner} & (CHOICES - {"cond", "select_n"})) or by_index
        return None, forms.squares(node, inputs, own)

    def _length(self, form: Squares) -> Array:
        length = self.kink(supports.BALL, form.roots)
        if not self._in_data or form.weightless is None:
            return length
        roots = _root(form.value) + _root(form._replace(weightless=None).value)
        return length + divide(form.weightless, roots)

    def _hinge(self, node: Node, values: dict[Node, Any]) -> Array:
        """The larger or the smaller case. If they do not meet, it stays as it was written."""
        test, below, above = node.inputs
        high, low = test.inputs if test.op in ("ge", "gt") else test.inputs[::-1]
        if {below, above} == {high, low}:
            sign = 1 if above is high else -1
            return sign * _larger(self, sign * values[above], sign * values[below])

        def excess(a: Node, b: Node, base: Array) -> Array:
            return _at(a, base, values) - _at(b, base, values)

        zeros = jnp.zeros(node.shape, node.aval.dtype)
        start, rate = jax.jvp(functools.partial(excess, high, low), (zeros,), (zeros + 1,))
        knot = -start / rate
        step = jnp.sign(rate) * (jnp.abs(knot) + 1)
        around = jnp.stack([knot - step, knot, knot + step])
        before, gap, after = jax.vmap(functools.partial(excess, above, below))(around)
        signs = jnp.where(after < before, -1, 1)
        hinge = signs * _larger(self, signs * values[above], signs * values[below])
        meet = jnp.abs(gap) < epsilon(gap) ** 0.5 * jnp.abs(after - before)
        return jnp.where(meet, hinge, lax.select_n(*(values[each] for each in node.inputs)))

    def _total(self, form: Ranked) -> Array | None:
        """The sum along the axis, if it is of the largest or the smallest."""
        count, top = len(form.ranks), 0 in form.ranks
        if not (top or form.size - 1 in form.ranks):
            self.hidden = True
            return None
        sign, support = 1 if top else -1, supports.largest(count * form.repeats, form.spectral)
        if count == form.size:
            value = jnp.trace(form.operand, 0, -2, -1) if form.spectral else form.operand.sum(-1)
        else:
            value = sign * self.kink(support, sign * form.operand)
        return form.scale * jnp.expand_dims(value, form.axis) / form.repeats + count * form.offset

    def _weighted(self, form: Ranked, shape: tuple[int, ...]) -> Array:
        """A weighted sum along the axis. It is convex if the weights fall with the rank."""
        own = jnp.moveaxis(jnp.broadcast_to(form.scale * form.weights, shape), form.axis, -1)
        weights = jnp.zeros_like(form.operand).at[..., np.array(form.ranks)].set(own)
        size = lax.stop_gradient(jnp.abs(weights).max(-1, keepdims=True))
        size = jnp.where(size > 0, size, 1) * jnp.where(weights[..., :1] < weights[..., -1:], -1, 1)
        value = size[..., 0] * self.kink(supports.ordered(weights / size), form.operand)
        if self._in_data:
            value += _change_of_weights(weights, -jnp.sort(-form.operand))
        rest = jnp.broadcast_to(form.offset * form.weights, shape).sum(form.axis, keepdims=True)
        return jnp.expand_dims(value, form.axis) + rest

    def _extreme(self, form: Ranked, sign: int) -> tuple[Array | None, Array]:
        """The largest value along the axis, or with -1 the smallest, and whether it ranks first."""
        shape = jnp.expand_dims(form.operand[(..., *[0] * (1 + form.spectral))], form.axis).shape
        first = jnp.broadcast_to(sign * form.scale > 0, shape)
        if len(form.ranks) < form.size:  # Only one of its ends is convex, or concave.
            end = 0 if 0 in form.ranks else max(form.ranks)
            return self._total(form._replace(ranks=range(end, end + 1))), first
        flips = jnp.where(first, 1, -1).astype(form.operand.dtype)
        turned = flips.squeeze(form.axis)[(..., *[None] * (1 + form.spectral))] * form.operand
        top = form._replace(operand=turned, ranks=range(1), scale=flips * form.scale)
        return self._total(top), first

    def _reduced(self, node: Node, form: Ranked) -> Array | None:
        if node.op == "result":  # Places or vectors, of which only the vectors have a derivative.
            self.hidden = True
            return None
        axes = node.params.get("axes", ())
        if node.op not in ("reduce_max", "reduce_min", "reduce_sum") or form.axis not in axes:
            self.hidden = True
            return None
        if form.weights is not None:
            self.hidden |= node.op != "reduce_sum"
            return (
                self._weighted(form, node.inputs[0].shape).sum(axes)
                if node.op == "reduce_sum"
                else None
            )
        if node.op == "reduce_sum":
            sums = self._total(form)
            return None if sums is None else sums.sum(axes)
        value = self._extreme(form, 1 if node.op == "reduce_max" else -1)[0]
        return None if value is None else _reduce_extreme(self, None, node, value)

    def _returned(self, form: Ranked, node: Node, bounded: bool) -> Array | None:
        """Of values in order that are each bounded above, only the largest matters."""
        if not bounded or form.weights is not None:
            self.hidden = True
            return None
        value, first = self._extreme(form, 1)
        ranks = jnp.array(form.ranks).reshape(-1, *[1] * (len(node.shape) - form.axis - 1))
        largest = ranks == jnp.where(first, min(form.ranks), max(form.ranks))
        if self._smoothing is not None:
            self._log_determinant(form, first.shape, self._smoothing)
            largest &= self._smoothing == 0
        return None if value is None else jnp.where(largest, value, -jnp.inf)

    def _log_determinant(self, form: Ranked, shape: tuple[int, ...], mu: Array) -> None:
        """One barrier for all the eigenvalues of each matrix."""
        if not form.spectral or len(form.ranks) < form.size:
            raise TypeError(
                "`smoothing` takes all the eigenvalues of a matrix, but no other values in order, "
                "such as sorted entries or singular values. Return only their `max()`."
            )
        scale, offset = (jnp.broadcast_to(a, shape)[..., None] for a in (form.scale, form.offset))
        u = scale * form.operand + offset * jnp.eye(form.operand.shape[-1], dtype=mu.dtype)
        y, rho, tap, _ = self.penalty(u, (-2, -1))
        k = jnp.where(mu != 0, mu, 1) / form.repeats * rho[..., :1, :1]
        v = jnp.where(mu != 0, barrier.of_spectrum(y + rho * u, k), 0)
        self.sites.append(Site(u, v, rho, Kind.CONSTRAINT))
        self.barriers.append((_envelope(u, y, rho, v) + tap).sum())

    def scan(self, graph: SiteGraph, node: Node, *inputs: Any) -> list[Any]:
        def step(inputs: list[Any], given: Any) -> tuple[list[Any], Any]:
            inner = Envelope(given, self._in_data)
            outputs = inner.run(node.params["body"], inputs)
            self.hidden |= inner.hidden
            return outputs, (inner.sites, inner.negatives)

        given = None if self._given is None else next(self._given)
        outputs, (sites, negatives) = jaxprs.rescan(node.params["equation"], inputs, step, given)
        self.sites.append(sites)
        self.negatives += [each.sum() for each in negatives if node in graph.unguarded]
        return outputs


@jax.custom_jvp
def _envelope(u: Array, y: Array, rho: Array, v: Array) -> Array:
    """The terms of `v @ u - |v - y|^2 / (2 rho)`. As `v` maximises that, its tangent drops out."""
    return v * jnp.where(v == 0, 0, u) - jnp.square(v - y) / (2 * rho)


@_envelope.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (_, y, rho, v), (du, dy, *_) = primals, tangents
    return _envelope(*primals), v * du + (v - y) / rho * dy


@jax.custom_jvp
def _change_of_weights(weights: Array, ordered: Array) -> Array:
    """Zero, with what an envelope's own rule leaves out: the change of its set."""
    return jnp.zeros(weights.shape[:-1], weights.dtype)


_change_of_weights.defjvp(lambda at, d: (_change_of_weights(*at), (d[0] * at[1]).sum(-1)))


@jax.custom_jvp
def _without_tangent(foot: Array) -> Array:
    """A set's normal is orthogonal to all that its projection does, so the value ignores that."""
    return foot


_without_tangent.defjvp(lambda primals, _: (primals[0], jnp.zeros_like(primals[0])))


def _arrays(node: Node) -> list[Node]:
    return [] if node.op == "result" else [each for each in node.inputs if each.aval is not None]


def _at(node: Node, base: Array, values: dict[Node, Any]) -> Any:
    """A line, or a `where` among lines, at another value of what it is a line in."""
    if not node.varies:
        return values[node]
    if line_input(node) is None and node.op not in jaxprs.COMPARISONS:
        return base
    return node.run(*(_at(each, base, values) for each in node.inputs))  # type: ignore[misc]


def _root(square: Array) -> Array:
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def _larger(envelope: Envelope, a: Array, b: Array) -> Array:
    finite = jnp.isfinite(a - b)
    hinge = envelope.kink(supports.interval(0, 1), jnp.where(finite, a - b, 0))
    return jnp.where(finite, b + hinge, jnp.maximum(a, b))


def _pairwise(envelope: Envelope, graph: SiteGraph, node: Node, a: Array, b: Array) -> Array:
    sign = 1 if node.op == "max" else -1
    if graph.is_smoothed(node):  # At a tie, JAX's slope is a half, and so a quarter of the bend.
        return jnp.where(sign * a > sign * b, a, b)
    a, b = (a, b) if node.inputs[0].varies else (b, a)
    return sign * _larger(envelope, sign * a, sign * b)


def _abs(envelope: Envelope, graph: SiteGraph, node: Node, x: Array) -> Array | None:
    if not jnp.iscomplexobj(x):
        positive = node.inputs[0] in graph.nonnegative
        plain = positive or graph.is_smoothed(node)
        return None if plain else envelope.kink(supports.interval(-1, 1), x)
    parts = jnp.stack([x.real, x.imag], -1)
    if graph.is_smoothed(node):  # A hair off zero, its square keeps its curvature.
        hair = float(jnp.finfo(parts.dtype).tiny) ** 0.3
        return jnp.sqrt(jnp.square(jnp.where(parts == 0, parts + hair, parts)).sum(-1))
    return envelope.kink(supports.BALL, parts)


def _reduce_extreme(envelope: Envelope, _: Any, node: Node, x: Array) -> Array:
    axes, sign = node.params["axes"], 1 if node.op == "reduce_max" else -1
    x = jnp.moveaxis(x, axes, range(-len(axes), 0)).reshape(*node.shape, -1)
    return x[..., 0] if x.shape[-1] == 1 else sign * envelope.kink(supports.largest(1), sign * x)


def _log(envelope: Envelope, graph: SiteGraph, node: Node, x: Array) -> Array | None:
    """In `x * log(x)`, a tangent is enough to give the product its curvature."""
    if jnp.iscomplexobj(x) or (node.op == "log1p" and node.inputs[0] in graph.nonnegative):
        return None
    if node.inputs[0].op == "abs" or _is_sum_of_exponentials(node.inputs[0]):
        return None
    pairs = [each.inputs for each in graph.users[node] if each.op in ("mul", "dot_general")]
    order = 1 if any(a.varies and b.varies for a, b in pairs) else 2
    return envelope.edge(jnp.log, x + (node.op == "log1p"), order)


def _is_sum_of_exponentials(node: Node) -> bool:
    if node.op in ("add", "broadcast_in_dim", "reduce_sum"):
        return all(_is_sum_of_exponentials(each) for each in node.inputs if each.varies)
    return node.op == "exp"


def _power(envelope: Envelope, graph: SiteGraph, node: Node, x: Array, *given: Array) -> Any:
    """A root of what cannot be negative is the tip of a norm, which a tangent rounds off."""
    if jnp.iscomplexobj(x) or (given and node.inputs[1].varies):
        return None
    exponent = given[0] if given else {"rsqrt": -0.5, "sqrt": 0.5}[node.op]
    x, exponent = jnp.broadcast_arrays(x, jnp.asarray(exponent, x.dtype))
    base = node.inputs[0]
    form = base.op in ("dot_general", "reduce_sum") or base in graph.nonnegative
    whole = exponent % 1 == 0
    steep = (exponent < 1) & ~whole
    if given and node in graph.unguarded and base not in graph.nonnegative:
        envelope.negatives.append((whole & (exponent < 0) & (x < 0)).sum(dtype=x.dtype))
    root = envelope.edge(lambda u: u**exponent, jnp.where(steep, x, 1), 1 if form else 2)
    hair = float(jnp.finfo(x.dtype).tiny) ** 0.3
    plain = jnp.where(steep, 1, jnp.where(whole | (x > hair), x, hair)) ** exponent
    return jnp.where(steep, root, plain)


def _entropic(envelope: Envelope, _: Any, node: Node, p: Array, *others: Array) -> Array:
    log = functools.partial(envelope.edge, jnp.log)
    if node.op in ("entr", "xlogx"):
        return p * log(p, 1) * (-1 if node.op == "entr" else 1)
    p, q = jnp.broadcast_arrays(p, *others)
    moves, bends = (each.varies for each in node.inputs)
    own = log(p, 1) if moves and node.op != "xlogy" else jnp.log(jnp.where(p > 0, p, 1))
    q = q if moves else jnp.where(p == 0, 1, q)
    other = log(q, 1 if moves and node.op == "xlogy" else 2) if bends else jnp.log(q)
    if node.op == "xlogy":
        return p * other
    return p * (own - other) + (q - p if node.op == "kl_div" else 0)


def _select(envelope: Envelope, _: Any, node: Node, which: Array, *cases: Array) -> Array | None:
    """`entr` puts -inf outside the domain, where the extension is to hold."""
    inner = node.inputs[1]
    return cases[0] if inner.op == "neg" and inner.inputs[0].op == "xlogx" else None


def _definite(envelope: Envelope, graph: SiteGraph, node: Node, x: Array, *_: Array) -> None:
    """A matrix that is inverted has passed a pole once it is not positive definite."""
    if node.inputs[0].varies and node in graph.unguarded:
        last = jnp.linalg.cholesky(lax.stop_gradient(x))[..., -1, -1].real
        envelope.negatives.append(jnp.isnan(last).sum(dtype=last.dtype))


def _slogdet(envelope: Envelope, graph: SiteGraph, node: Node, x: Array) -> list[Array]:
    """Past a singular matrix it is finite again, but a step must not go there."""
    _definite(envelope, graph, node, x)
    sign, log = node.run(x)  # type: ignore[misc]
    return [sign, log * jnp.where(lax.stop_gradient(sign.real) < 0, jnp.nan, 1)]


_RULES: dict[str, Callable[..., Any]] = {
    "abs": _abs,
    "clamp": lambda e, _, __, low, x, high: -_larger(e, -_larger(e, x, low), -high),
    "hypot": lambda e, _, __, *both: e.kink(
        supports.BALL, jnp.stack(jnp.broadcast_arrays(*both), -1)
    ),
    "scan": Envelope.scan,
    "select_n": _select,
    "slogdet": _slogdet,
    **dict.fromkeys(["entr", "kl_div", "rel_entr", "xlogx", "xlogy"], _entropic),
    **dict.fromkeys(["inv", "solve"], _definite),
    **dict.fromkeys(["log", "log1p"], _log),
    **dict.fromkeys(["max", "min"], _pairwise),
    **dict.fromkeys(["pow", "rsqrt", "sqrt"], _power),
    **dict.fromkeys(["reduce_max", "reduce_min"], _reduce_extreme),
}
