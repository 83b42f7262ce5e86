# @package _global_
# MNIST with 16 hidden layers of 8 ReLUs, whose usual initialization is almost flat.
defaults:
  - override /problem: mnist
  - override /optimizer: sgd

problem:
  name: deep_narrow
  hyper: {lr: 0.03, epochs: 14, log_every: 2}
model:
  name: relu_16x8
  _target_: pgdot.problems.relu_network.ReLUNetwork
  hidden_layers: 16
  width: 8
