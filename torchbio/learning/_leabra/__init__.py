"""Leabra's learning rules."""
