# @package _global_
# The paper's Example 1.
defaults:
  - override /problem: staircase
  - override /optimizer: gd

problem:
  name: staircase
  hyper: {lr: 0.1, steps: 5000, log_every: 50}
