"""From settings to the objects that a run needs. Imports no Lightning."""
