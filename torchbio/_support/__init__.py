"""Errors, files, progress bars and processes: helpers that know nothing of networks."""
