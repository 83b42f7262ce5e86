# @package _global_
# Exclusive or with two sigmoids, which often creep toward a local minimum without any noise.
defaults:
  - override /problem: module
  - override /optimizer: adam

problem:
  name: xor_creeping
  _target_: pgdot.stuck.problems.networks.Xor
  sigmoid: true
  hyper: {lr: 0.1, steps: 2500, log_every: 50}
