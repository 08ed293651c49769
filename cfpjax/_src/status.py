"""How a solve ended, and what gave the verdict."""

import enum


class Status(enum.IntEnum):
    """How a solve ended."""

    FEASIBLE = 0
    """Every constraint value at `x` is at most `tol`."""
    INFEASIBLE = 1
    """A checked certificate shows that no feasible point lies within `radius` of the start."""
    MAX_STEPS = 2
    """The steps ran out."""
    STALLED = 3
    """The floating-point precision allows no more progress."""
    NONFINITE = 4
    """A function or its derivative is NaN or infinite, and no way around it was found."""
    NONCONVEX = 5
    """A constraint was seen not to be convex, and no feasible point was found."""
    STOPPED = 6
    """Another start won under `stop="first"`."""
    UNBOUNDED = 7
    """`x` is feasible, and the objective, or the set to be sampled, has no bound along a ray."""


class Engine(enum.IntEnum):
    """What gave the verdict."""

    LOOP = 0
    """The compiled loop."""
    HIGHS = 1
    CLARABEL = 2


class Note(enum.IntEnum):
    """The bits of `Solution.notes`. They share an array, as each one slows a call down."""

    ENGINE = 3
    TRIED = 4
    """The problem was handed over."""
    CONCAVE = 8
    """The constraints in `conflict` read as concave."""
    OBJECTIVE = 16
    """The objective is to blame."""
    NEEDS_INTERIOR = 32
    """`sample` found a point, but could not start from it. Or a smoothed solve failed."""
    HAS_POINT = 64
    """The solve failed, but `x` is feasible."""
    ROUNDED = 128
    """The answer was found, and misses `tol` only once it is rounded to the user's dtype."""
    UNREAD = 256
    """From this bit on, a key to where the reading stopped."""


UNFINISHED = -1
"""The status with which one stage hands a solve to the next. Users never see it."""
