"""Finds the kinks of a traced function, and evaluates it with each one smoothed.

A kink is a support function, `s(u) = max(v @ u for v in C)`. With a multiplier `y` and a penalty
`rho`, its place in the trace, its *site*, is given to the envelope

    v = project_C(y + rho * u)        value = v @ u - |v - y|^2 / (2 rho)

which lies below `s`, and has the continuous gradient `v`. `supports` has the sets `C`, `graph` says
which operations are sites, and `envelope` evaluates.
"""
