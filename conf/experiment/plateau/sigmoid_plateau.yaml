# @package _global_
# LightBench's plateau, sigmoid(16(‖x‖² − 1)), from (1.5, 1.5).
defaults:
  - override /problem: objective
  - override /optimizer: adam

problem:
  name: sigmoid_plateau
  _target_: pgdot.stuck.problems.objectives.sigmoid_plateau
  start: [1.5, 1.5]
  hyper: {lr: 0.01, steps: 4000, log_every: 50}
