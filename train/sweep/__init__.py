"""A grid of runs that share their first updates."""
