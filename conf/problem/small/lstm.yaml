# @package _global_
# An LSTM that reads MNIST row by row.
defaults:
  - /problem/dataset@problem
  - _self_

problem:
  name: lstm
  _target_: pgdot.workloads.lstm.data
  batch_size: 50
  hyper:
    steps: 500
    log_every: 0.125
model:
  name: lstm
  _target_: pgdot.workloads.lstm.RowReader
  width: 32
