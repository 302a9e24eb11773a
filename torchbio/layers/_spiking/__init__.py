"""Cells that spike, and sources of spikes."""
