"""Ways to run one job over the members of a batch."""

from cfpjax._src.batching.host import each_on_host
from cfpjax._src.batching.spread import Batch, together

__all__ = ["Batch", "each_on_host", "together"]
