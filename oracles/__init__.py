"""Independent oracles, seeded and published problems, and their judges, for both the tests and the benchmarks."""
