"""The reproduction of the paper: which runs it takes, and what they say of each claim."""
