# @package _global_
# The paper's trap in a mirror: negated pixels and N(+1, 0.01), so that upward is the wrong way.
defaults:
  - override /problem: dataset
  - override /optimizer: adam
  - override /initialization: negative_mean

problem:
  name: trap_mirrored
  _target_: pgdot.stuck.problems.datasets.digits
  n_train: 20000
  n_test: 2000
  negate: true
  hyper: {lr: 0.001, epochs: 32, log_every: 4}
initialization: {name: positive_mean, mean: 1.0}
