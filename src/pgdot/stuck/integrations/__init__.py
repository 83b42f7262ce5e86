"""``PerturbOnPlateau`` as a callback of other libraries' trainers. Each module imports its own."""
