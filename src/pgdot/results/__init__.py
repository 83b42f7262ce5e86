"""The run format: identity, writing and reading. Imports no torch."""
