# @package _global_
# A physics-informed network, which is ill-conditioned.
defaults:
  - /problem/dataset@problem
  - _self_

problem:
  name: pinn
  _target_: pgdot.workloads.pinn.data
  batch_size: 64
  hyper:
    steps: 500
    log_every: 25
model:
  name: pinn
  _target_: pgdot.workloads.pinn.Curvature
  width: 32
