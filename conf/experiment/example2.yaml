# @package _global_
# The paper's Example 2, from 20 random starts.
defaults:
  - override /problem: airy

num_seeds: 100

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem.instance_seed: range(20)
      optimizer: gd,pgd,pagd,pgdot,pagdot
