"""The choices of ``escape=`` in a sweep: our trials, and published rivals."""
