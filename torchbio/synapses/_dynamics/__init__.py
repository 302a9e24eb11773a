"""Models of what a synapse transmits."""
