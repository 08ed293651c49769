"""The first-order method and its parts: row weights, a memory of cuts, a metric and a search.

The cuts are aggregated as in Kiwiel's bundle methods, the metric is Shor's space dilation, and the
search is Li and Gao's (2008).
"""

from cfpjax._src.methods.bundle.method import Bundle

__all__ = ["Bundle"]
