# @package _global_
# The paper's trap, around Adam: MNIST from N(−1, 0.01), where every ReLU is dead.
defaults:
  - override /problem: mnist
  - override /optimizer: adam

problem:
  name: trap_adam
  hyper: {lr: 0.001, epochs: 21}
