# @package _global_
# The paper's Example 4 at one width, on the chosen problem: mnist unless another is given.
num_seeds: 5

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      initialization: negative_mean,zero_mean
      optimizer: sgd,adam,pgd,pagd,pgdot,pagdot
