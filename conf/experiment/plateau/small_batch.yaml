# @package _global_
# Healthy, but noisy: the MLP with batches of 8.
defaults:
  - override /problem: mnist
  - override /optimizer: adam
  - override /initialization: pytorch

problem:
  name: small_batch
  batch_size: 8
  hyper: {lr: 0.001, epochs: 1}
