# @package _global_
# Healthy, with a rising loss: the digits grow noisier while the network learns.
defaults:
  - override /problem: module
  - override /optimizer: adam

problem:
  name: curriculum
  _target_: pgdot.stuck.problems.networks.Curriculum
  noise_per_step: 0.0003
  hyper: {lr: 0.003, steps: 1500, log_every: 50}
