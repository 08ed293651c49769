"""The one boundary with JAX's transformations: a solve is a primitive, and so is its derivative.

Neither holds a jaxpr. Each has a `body`, which says what to compute and knows the shapes of its
results, and a transformation only wraps that in another body. It is traced when it is lowered:
once, for the final batch, on the known platform, and under our own settings.

That is what makes float64 safe inside a float32 program. An `enable_x64` context around a traced
solver is not, since JAX batches and transposes its equations later, outside the context.
"""

from cfpjax._src.primitive.solve import answer, sealed

__all__ = ["answer", "sealed"]
