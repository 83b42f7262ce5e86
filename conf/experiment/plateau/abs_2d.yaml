# @package _global_
# Lu et al. (arXiv 1903.06733): |x₁ ± x₂| with 20 layers of 4 ReLUs.
defaults:
  - override /problem: dataset
  - override /optimizer: adam

problem:
  name: abs_2d
  _target_: pgdot.stuck.problems.datasets.absolute_value
  dim: 2
  hyper: {lr: 0.001, epochs: 300, log_every: 10}
model:
  name: relu_19x4
  _target_: pgdot.problems.relu_network.ReLUNetwork
  hidden_layers: 19
  width: 4
  start: he
