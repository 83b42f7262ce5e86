# @package _global_
# Healthy: a convolutional network with BatchNorm.
defaults:
  - override /problem: mnist
  - override /optimizer: adam

problem:
  name: batchnorm
  batch_size: 48
  hyper: {lr: 0.003, epochs: 1}
model:
  name: batchnorm_convnet
  _target_: pgdot.stuck.problems.networks.batchnorm_convnet
