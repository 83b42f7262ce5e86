# @package _global_
# A character transformer on a book.
defaults:
  - /problem/dataset@problem
  - _self_

problem:
  name: transformer
  _target_: pgdot.workloads.transformer.data
  batch_size: 16
  hyper:
    steps: 500
    log_every: 0.0178
    loss: pgdot.workloads.transformer.loss
model:
  name: transformer
  _target_: pgdot.workloads.transformer.Transformer
  width: 32
  depth: 2
  heads: 2
