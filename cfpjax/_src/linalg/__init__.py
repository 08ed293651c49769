"""Small quadratic programs and linear operators. They know nothing of constraints."""
