"""Readers for the files in which public test problems come: MPS, MAT, SDPA and CBF."""

import gzip
import re
from pathlib import Path
from typing import NamedTuple

import highspy
import numpy as np
import scipy.io
import scipy.sparse as sp


class Polyhedron(NamedTuple):
    """`low <= A @ x <= high` and `left <= x <= right`."""

    A: sp.csc_array
    low: np.ndarray
    high: np.ndarray
    left: np.ndarray
    right: np.ndarray

    def violation(self, x: np.ndarray) -> float:
        level = self.A @ x
        return np.r_[self.low - level, level - self.high, self.left - x, x - self.right].max()


def read_mps(path: Path) -> tuple[Polyhedron, highspy.HighsLp]:
    """The rows and bounds, and the same as HiGHS takes them."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    lp = highs.getLp()
    entries = lp.a_matrix_
    A = sp.csc_array((entries.value_, entries.index_, entries.start_), (lp.num_row_, lp.num_col_))
    bounds = map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
    return Polyhedron(A, *bounds), lp


def read_mat(path: Path) -> Polyhedron:
    data = scipy.io.loadmat(path)
    A = sp.csc_array(data["A"], dtype=float)
    low, high = (data[name].astype(float).ravel() for name in "lu")
    low, high = np.where(low <= -1e19, -np.inf, low), np.where(high >= 1e19, np.inf, high)
    free = np.full(A.shape[1], np.inf)
    return Polyhedron(A, low, high, -free, free)


def read_mat_cost(path: Path) -> tuple[sp.csc_array, np.ndarray]:
    """`P` and `q` of the cost `x @ P @ x / 2 + q @ x`."""
    data = scipy.io.loadmat(path)
    return sp.csc_array(data["P"], dtype=float), data["q"].astype(float).ravel()


def read_sdpa(path: Path) -> tuple[np.ndarray, list[np.ndarray]]:
    """The cost vector, and for each block the stack of matrices F_0, ..., F_n.

    A diagonal block is a stack of vectors.
    """
    lines = [line for line in path.read_text().splitlines() if line.strip()[:1] not in '"*']
    count, blocks = (int(line.split()[0]) for line in lines[:2])
    sizes = [int(word) for word in re.split(r"[\s{}(),]+", lines[2]) if word][:blocks]
    numbers = np.array([w for w in re.split(r"[\s{}(),]+", " ".join(lines[3:])) if w], float)
    stacks = [np.zeros((count + 1, abs(size), abs(size))) for size in sizes]
    for *indices, value in numbers[count:].reshape(-1, 5):
        matrix, block, i, j = map(int, indices)
        stacks[block - 1][matrix, [i - 1, j - 1], [j - 1, i - 1]] = value
    pairs = zip(stacks, sizes, strict=True)
    return numbers[:count], [F if size > 0 else F.diagonal(0, 1, 2).copy() for F, size in pairs]


class ConeProgram(NamedTuple):
    """Minimise `cost @ x + constant`, with consecutive parts of `A @ x + b` in `cones`."""

    A: sp.csr_array
    b: np.ndarray
    cones: list[tuple[str, int, float]]
    """The name, the size, and for a power cone its first weight."""
    cost: np.ndarray
    constant: float


def read_cbf(path: Path) -> ConeProgram:
    text = re.sub(r"(?m)^#.*\n", "", gzip.decompress(path.read_bytes()).decode())
    parts = [
        [line.split() for line in part.splitlines()] for part in re.split(r"\n\s*\n", text.strip())
    ]
    sections = {part[0][0]: part[1:] for part in parts}
    weights = np.reshape(sections.get("POWCONES", [[]])[1:], (-1, 3)).astype(float)[:, 1:]
    size, rows = int(sections["VAR"][0][0]), int(sections["CON"][0][0])

    def entries(name: str, width: int) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        table = np.reshape(sections.get(name, [[]])[1:], (-1, width)).astype(float)
        return table[:, -1], tuple(table[:, :-1].T.astype(int))

    def cone(name: str, count: str) -> tuple[str, int, float]:
        if not name.startswith("@"):
            return name, int(count), 0.0
        own = weights[int(name[1:].partition(":")[0])]
        return "POW", int(count), own[0] / own.sum()

    sense = -1 if sections["OBJSENSE"] == [["MAX"]] else 1
    return ConeProgram(
        sp.vstack([sp.eye_array(size), sp.coo_array(entries("ACOORD", 3), (rows, size))], "csr"),
        np.r_[np.zeros(size), sp.coo_array(entries("BCOORD", 2), (rows,)).toarray()],
        [cone(*line) for line in sections["VAR"][1:] + sections["CON"][1:]],
        sense * sp.coo_array(entries("OBJACOORD", 2), (size,)).toarray(),
        sense * float(sections.get("OBJBCOORD", [[0]])[0][0]),
    )
