# @package _global_
# Healthy: a convex problem that gradient descent solves to the last digit.
defaults:
  - override /problem: objective
  - override /optimizer: gd

problem:
  name: least_squares
  _target_: pgdot.stuck.problems.objectives.least_squares
  start: {_target_: torch.randn, size: [20]}
  hyper: {lr: 0.1, steps: 5000, log_every: 50}
