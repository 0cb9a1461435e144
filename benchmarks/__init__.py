"""Benchmarks. This file makes them a package, ahead of the `benchmarks` package that Opacus installs."""
