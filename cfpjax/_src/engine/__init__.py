"""The loop, and how it is compiled, batched and resumed."""
