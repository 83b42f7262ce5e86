# @package _global_
# A low-rank factorization from a small start, with true saddle points.
defaults:
  - /problem/dataset@problem
  - _self_

problem:
  name: factorization
  _target_: pgdot.workloads.factorization.data
  batch_size: 64
  hyper:
    steps: 640
    log_every: 2
    loss: pgdot.workloads.factorization.loss
model:
  name: factorization
  _target_: pgdot.workloads.factorization.build
  start_scale: 1.0e-4
