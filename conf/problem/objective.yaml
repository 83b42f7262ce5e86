# Your own function of one tensor. See docs/own-problem.md.
kind: objective
_target_: ???
start: ???
escape_level: null
hyper:  # a starting point: tune it
  steps: 1000
  window: .inf
  history: 50
  lr: 0.01
  cooldown: 10
  grad_threshold: 0.01
  radius: 0.1
  momentum: 0.5
  log_every: 10
