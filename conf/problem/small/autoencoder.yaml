# @package _global_
# A deep autoencoder of MNIST.
defaults:
  - /problem/dataset@problem
  - _self_

problem:
  name: autoencoder
  _target_: pgdot.workloads.autoencoder.data
  batch_size: 50
  hyper:
    steps: 500
    log_every: 0.125
    loss: pgdot.workloads.autoencoder.loss
model:
  name: autoencoder
  _target_: pgdot.workloads.autoencoder.build
  widths: [64, 32, 8]
