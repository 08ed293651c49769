"""Ways to run one job over the members of a batch."""

from cfpjax._src.batching.host import each_on_host
from cfpjax._src.batching.spread import Batch, together
from cfpjax._src.batching.threads import OnThreads

__all__ = ["Batch", "OnThreads", "each_on_host", "together"]
