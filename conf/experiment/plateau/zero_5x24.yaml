# @package _global_
# MNIST with 5 hidden layers of 24 ReLUs, from zero.
defaults:
  - override /problem: mnist
  - override /optimizer: adam
  - override /initialization: zero_mean

problem:
  name: zero_5x24
  hyper: {lr: 0.001, epochs: 10, log_every: 2}
initialization: {name: zero, mean: 0.0, variance: 0.0}
model:
  name: relu_5x24
  _target_: pgdot.problems.relu_network.ReLUNetwork
  hidden_layers: 5
  width: 24
