"""Gives a whole script a backward pass, as a second script that any back end can run."""
