# Your own data set. See docs/own-problem.md.
defaults:
  - shared/images
  - _self_

kind: dataset
_target_: ???
