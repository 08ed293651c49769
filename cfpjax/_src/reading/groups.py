"""The groups of nodes that are read as one."""

from collections.abc import Sequence

from cfpjax._src.graph import Node, is_literal, origin_of


def recognised(op: str, inputs: list[Node]) -> tuple[str, list[Node]]:
    """Undo some of JAX's spellings that go through values which no rule could describe."""
    if op == "lt" and inputs[0].op == "sign" and is_literal(inputs[1], 0):
        return op, [inputs[0].inputs[0], inputs[1]]
    # `logsumexp` subtracts the largest entry only if that is finite.
    if op == "stop_gradient" and inputs[0].op == "select_n":
        test, *_, largest = inputs[0].inputs
        if test.op == "is_finite" and test.inputs[0] is largest:
            return op, [largest]
    # JAX 0.10 writes `rel_entr(p, q)` as `where(ok, xlogy(p', p') - xlogy(p', q'), ...)`.
    if op == "select_n" and inputs[-1].op == "sub" and inputs[-1].varies:
        guarded = inputs[-1].inputs[1].inputs if inputs[-1].inputs[1].op == "xlogy" else ()
        ok = origin_of(inputs[0])
        if guarded and all(g.op == "select_n" and origin_of(g.inputs[0]) is ok for g in guarded):
            return "rel_entr", [each.inputs[-1] for each in guarded]
    return op, inputs


def of_eigenvalues(node: Node) -> Node | None:
    """If the node ignores the order of a function of each eigenvalue, an `unordered` for that."""
    if node.op not in ("reduce_max", "reduce_sum") or not node.inputs[0].varies:
        return None
    (each,) = node.inputs
    moving = [one for one in each.inputs if one.varies]
    numbers = [origin_of(one) for one in each.inputs if not one.varies]
    if len(set(moving)) != 1 or any(one.shape for one in numbers):
        return None
    values, sign = (moving[0].inputs[0], -1.0) if moving[0].op == "neg" else (moving[0], 1.0)
    if values.op != "result" or (eigh := values.inputs[0]).op != "eigh":
        return None
    spellings = {
        "square": each.params.get("y") == 2 or (each.op, len(moving)) == ("mul", 2),
        "reciprocal": each.params.get("y") == -1 or (each.op == "div" and each.inputs[1].varies),
    }
    name = next((name for name, holds in spellings.items() if holds), each.op)
    known = ("abs", *spellings, "log", "max", "min") if node.op == "reduce_sum" else ("abs",)
    whole = each.shape == values.shape and len(each.shape) - 1 in node.params["axes"]
    if values.params["index"] != 1 or not whole or name not in known:
        return None
    if name in ("reciprocal", "max", "min") and len(moving) > 1:
        return None
    params = eigh.params | {"function": name, "sign": sign}
    return Node("unordered", [*eigh.inputs, *numbers], params, each.aval, origin=eigh.origin)


def matrix_fraction(node: Node) -> Sequence[Node] | None:
    """The matrix and the vector of `b @ solve(a, b)`, where both depend on the unknowns."""
    if node.op != "dot_general" or node.shape:
        return None
    for vector, solved in (node.inputs, node.inputs[::-1]):
        if solved.op == "dot_general" and vector.varies and vector in solved.inputs:
            inverses = [each for each in solved.inputs if each.op == "inv"]
            if inverses and inverses[0].shape == 2 * vector.shape:
                return [inverses[0].inputs[0], vector]
        if solved.op == "solve along 0" and solved.inputs[1] is vector and len(vector.shape) == 1:
            return solved.inputs if all(each.varies for each in solved.inputs) else None
    return None
