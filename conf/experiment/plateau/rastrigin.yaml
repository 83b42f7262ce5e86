# @package _global_
# Rastrigin's function in eight dimensions, which is full of local minima.
defaults:
  - override /problem: objective
  - override /optimizer: adam

problem:
  name: rastrigin
  _target_: pgdot.stuck.problems.objectives.rastrigin
  start:
    _target_: pgdot.stuck.problems.objectives.near
    point: [0, 0, 0, 0, 0, 0, 0, 0]
    spread: 3
  hyper: {lr: 0.01, steps: 2500, log_every: 50}
