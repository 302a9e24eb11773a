"""Compiles the CPU's kernel language to machine code."""
