# @package _global_
# Healthy, and finished early: a linear model that SGD's noise keeps just above the best loss.
defaults:
  - override /problem: dataset
  - override /optimizer: sgd

problem:
  name: noise_floor
  _target_: pgdot.stuck.problems.datasets.noisy_line
  batch_size: 32
  hyper: {lr: 0.02, epochs: 60, log_every: 5}
model:
  name: linear
  _target_: pgdot.problems.relu_network.ReLUNetwork
  hidden_layers: 0
  width: 0
