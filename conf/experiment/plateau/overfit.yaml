# @package _global_
# Healthy, but overfitting: an MLP on 500 digits.
defaults:
  - override /problem: dataset
  - override /optimizer: adam
  - override /initialization: pytorch

problem:
  name: overfit
  _target_: pgdot.stuck.problems.datasets.digits
  n_train: 500
  n_test: 2000
  batch_size: 64
  hyper: {lr: 0.003, epochs: 600, log_every: 30}
