# @package _global_
# Loss of plasticity: twelve sets of random labels, one after another.
defaults:
  - override /problem: module
  - override /optimizer: adam

problem:
  name: relabelled
  _target_: pgdot.stuck.problems.networks.Relabelled
  task_steps: 300
  hyper: {lr: 0.01, steps: 3600, log_every: 30}
