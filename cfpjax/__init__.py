"""Find a point that satisfies convex constraints written as plain JAX functions."""

from cfpjax._src.methods.auto import Auto
from cfpjax._src.methods.bundle import Bundle
from cfpjax._src.methods.li_gao import LiGao
from cfpjax._src.methods.relaxed import Relaxed
from cfpjax._src.methods.working_set import WorkingSet
from cfpjax._src.problem.cones import projection_second_order_cone, projection_semidefinite_cone
from cfpjax._src.problem.sets import Ball, Box, Equal, Linear, Projection
from cfpjax._src.solution import Solution, SolveError, Status
from cfpjax._src.solve import solve, solve_batch
