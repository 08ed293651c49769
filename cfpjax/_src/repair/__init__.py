"""The ways in which `loosen` finds the least slack, and then the nearest point that needs no more.

Linear rows have their own: `soft_rows` under a trace, and `elastic` outside one. `shifts` takes any
problem, as calls of `project` and `minimize` in the unknowns `(x, shifts)`.
"""
