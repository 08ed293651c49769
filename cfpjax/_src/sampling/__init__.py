"""Uniform draws from a convex set: its hull, a frame in which it is round, and a walk."""
