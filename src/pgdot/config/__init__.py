"""From a command line and YAML files to checked settings. Imports no torch."""
