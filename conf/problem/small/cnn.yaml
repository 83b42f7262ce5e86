# @package _global_
# A CNN with BatchNorm on MNIST-1D.
defaults:
  - /problem/dataset@problem
  - _self_

problem:
  name: cnn
  _target_: pgdot.workloads.cnn.data
  batch_size: 45
  hyper:
    steps: 400
    log_every: 0.25
model:
  name: cnn
  _target_: pgdot.workloads.cnn.build
  channels: 25
  batch_norm: true
