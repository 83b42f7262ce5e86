# @package _global_
# Healthy, but slow: gradient descent along Rosenbrock's valley.
defaults:
  - override /problem: objective
  - override /optimizer: gd

problem:
  name: rosenbrock
  _target_: pgdot.stuck.problems.objectives.rosenbrock
  start:
    _target_: pgdot.stuck.problems.objectives.near
    point: [-1.2, 1]
    spread: 0.1
  hyper: {lr: 0.001, steps: 6000, log_every: 50}
