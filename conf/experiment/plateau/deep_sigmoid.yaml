# @package _global_
# Glorot and Bengio (2010): MNIST with five layers of sigmoids, from the usual initialization.
defaults:
  - override /problem: mnist
  - override /optimizer: sgd

problem:
  name: deep_sigmoid
  hyper: {lr: 0.1, epochs: 5}
model:
  name: sigmoid_5x24
  _target_: pgdot.stuck.problems.networks.sigmoid_network
