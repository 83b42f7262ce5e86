"""What ``escape=`` adds to a run, for each of its seeds."""
