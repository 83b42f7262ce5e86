"""Statistics, figures and the report. Reads results, and imports no torch."""
