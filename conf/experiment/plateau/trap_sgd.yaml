# @package _global_
# The paper's trap, around SGD.
defaults:
  - override /problem: mnist
  - override /optimizer: sgd

problem:
  name: trap_sgd
  hyper: {lr: 0.01, epochs: 21}
