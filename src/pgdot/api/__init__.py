"""``pgdot.run`` and ``pgdot.load``. Imports no torch until something is trained or rebuilt."""
