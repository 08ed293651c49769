"""Decides a conic model with HiGHS or Clarabel, and checks what they say. It is all NumPy."""
