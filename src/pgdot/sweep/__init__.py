"""Overrides in, runs out: check every job, then launch what is left to train."""
