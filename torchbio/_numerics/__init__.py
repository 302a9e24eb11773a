"""Numerical integration, dual numbers and noise."""
