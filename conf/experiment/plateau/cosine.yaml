# @package _global_
# Healthy: the MLP with SGD and a cosine schedule.
defaults:
  - override /problem: mnist
  - override /optimizer: sgd
  - override /initialization: pytorch
  - override /scheduler: cosine

problem:
  name: cosine
  hyper: {lr: 0.3, epochs: 12}
