# @package _global_
# Healthy: the paper's MLP from the usual initialization.
defaults:
  - override /problem: mnist
  - override /optimizer: adam
  - override /initialization: pytorch

problem:
  name: mlp
  hyper: {lr: 0.001, epochs: 12}
