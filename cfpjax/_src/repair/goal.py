"""What makes one slack less than another."""

from cfpjax._src.methods.base import Method
from cfpjax._src.node import PyTree, static


class Least(Method):
    """The options of `loosen`, in the place where a program takes those of a method."""

    weights: PyTree
    norm: float = static()
    memory_limit: int | None = static()
