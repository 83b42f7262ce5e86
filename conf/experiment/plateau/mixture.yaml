# @package _global_
# Jin et al. (arXiv 1609.00978): a mixture of Gaussians whose means start at data points.
defaults:
  - override /problem: objective
  - override /optimizer: adam

problem:
  name: mixture
  _target_: pgdot.stuck.problems.objectives.mixture
  start:
    _target_: pgdot.stuck.problems.objectives.data_points
  hyper: {lr: 0.05, steps: 2500, log_every: 50}
