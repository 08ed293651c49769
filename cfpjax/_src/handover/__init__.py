"""Hands a problem to a conic engine, and brings its answer back.

`plan` says when, by `price`. `sources` and `readings` turn the constraints into models, `decide`
finds the answer on the host, and `stage` makes that one more stage of a pipeline. Only `method`,
`price` and `plan` are imported before a hand-over comes.
"""
