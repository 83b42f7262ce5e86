# @package _global_
# Both problems of the paper's Example 3, on 20 random instances each.
defaults:
  - override /problem: linear_quadratic

num_seeds: 100

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: linear_quadratic,phase_retrieval
      problem.instance_seed: range(20)
      optimizer: gd,pgd,pagd,pgdot,pagdot
