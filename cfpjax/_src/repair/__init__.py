"""How `loosen` finds the least slack, and then the nearest point that needs no more.

It takes `passes` of one solver: `soft_rows` for a few linear rows under a trace, and otherwise
`minimize` with `shifts`. Outside `jit`, linear rows go to an engine's `elastic` program first.
"""
