"""Arranges a graph in loops. The result is the middle form that every back end takes."""
