"""Scripts that measure the library. docs/benchmarks.md has their commands and results."""
