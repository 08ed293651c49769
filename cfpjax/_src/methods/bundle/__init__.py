"""The first-order method and its parts: row weights, a memory of cuts, a metric and a search."""

from cfpjax._src.methods.bundle.method import Bundle

__all__ = ["Bundle"]
