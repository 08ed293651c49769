"""From a jaxpr to a sparse conic model. Nothing here knows of the loop.

`graph` flattens a jaxpr, and is the only part that calls JAX. `reader` then visits each node with
one of the `rules`, in NumPy. Every array becomes an `Affine` map of the variables on a `Tape`: the
unknowns, and one more for each entry of a nonlinear operation. `curvature` proves the result
convex, and `atoms` says which cones each such variable needs.
"""

BYTES_PER_ENTRY = 128
"""What one non-zero of a model takes, with the copies that reading and an engine make."""
