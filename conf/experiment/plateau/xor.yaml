# @package _global_
# Exclusive or with two ReLUs, of which one or both mostly die.
defaults:
  - override /problem: module
  - override /optimizer: adam

problem:
  name: xor
  _target_: pgdot.stuck.problems.networks.Xor
  sigmoid: false
  hyper: {lr: 0.02, steps: 2500, log_every: 50}
