# @package _global_
# The paper's Example 1, and Nesterov's method to show what momentum alone does.
defaults:
  - override /problem: staircase

num_seeds: 200
log_every: 5

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      optimizer: gd,agd,pgd,pagd,pgdot,pagdot
