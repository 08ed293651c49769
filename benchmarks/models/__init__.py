"""The problems that the benchmarks and the tests solve, each with its reference."""
