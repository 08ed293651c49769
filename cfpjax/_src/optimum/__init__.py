"""The nearest feasible point and its derivative."""
