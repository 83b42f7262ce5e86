"""Our own study: ``PerturbOnPlateau`` and its rivals on stuck and healthy problems."""
