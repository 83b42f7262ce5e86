# An nn.Module whose method loss() needs no data. See docs/own-problem.md.
defaults:
  - shared/own
  - _self_

kind: module
_target_: ???
escape_level: null
hyper:
  steps: 1000
  log_every: 10
