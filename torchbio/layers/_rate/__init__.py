"""Cells that send rates, and sources of rates."""
