"""A jaxpr as a graph of nodes. Every analysis of a user's function stands on it."""

from cfpjax._src.graph.flat import Flat
from cfpjax._src.graph.inliner import Inliner
from cfpjax._src.graph.node import Node, is_literal, origin_of

__all__ = ["Flat", "Inliner", "Node", "is_literal", "origin_of"]
