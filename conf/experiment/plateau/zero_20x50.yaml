# @package _global_
# Neelakantan et al. (arXiv 1511.06807): MNIST with 20 hidden layers of 50 ReLUs, from zero.
defaults:
  - override /problem: mnist
  - override /optimizer: sgd
  - override /initialization: zero_mean

problem:
  name: zero_20x50
  batch_size: 64
  hyper: {lr: 0.01, epochs: 5}
initialization: {name: zero, mean: 0.0, variance: 0.0}
model:
  name: relu_20x50
  _target_: pgdot.problems.relu_network.ReLUNetwork
  hidden_layers: 20
  width: 50
