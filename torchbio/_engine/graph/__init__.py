"""Traces equations, which gives a graph of their operations."""
