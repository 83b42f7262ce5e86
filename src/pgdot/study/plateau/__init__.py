"""The study beyond the paper: ``PerturbOnPlateau`` and its rivals, stuck and healthy."""
