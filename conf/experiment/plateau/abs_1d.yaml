# @package _global_
# Lu et al. (arXiv 1903.06733): |x| with 10 layers of 2 ReLUs, which mostly collapses to a constant.
defaults:
  - override /problem: dataset
  - override /optimizer: adam

problem:
  name: abs_1d
  _target_: pgdot.stuck.problems.datasets.absolute_value
  dim: 1
  hyper: {lr: 0.001, epochs: 300, log_every: 10}
model:
  name: relu_9x2
  _target_: pgdot.problems.relu_network.ReLUNetwork
  hidden_layers: 9
  width: 2
  start: he
