"""Objectives. Each takes the iterates of all seeds at once, as a ``[seeds, d]`` tensor."""
