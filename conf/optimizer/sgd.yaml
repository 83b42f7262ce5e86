# The same step as gd: it is the problem that draws mini-batches.
defaults:
  - gd
