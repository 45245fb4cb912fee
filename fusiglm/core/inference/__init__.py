"""Corrections for many tests: thresholds, clusters and permutations."""
