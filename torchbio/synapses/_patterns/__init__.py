"""Patterns, which choose the pairs of units that are connected."""
