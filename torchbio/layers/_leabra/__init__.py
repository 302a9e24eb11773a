"""Leabra's layer, its parts, and its special classes."""
