# @package _global_
# Barak et al. (arXiv 2207.08799): healthy, but a flat loss hides the progress for a long time.
defaults:
  - override /problem: dataset
  - override /optimizer: sgd
  - override /initialization: pytorch

problem:
  name: parity
  _target_: pgdot.stuck.problems.datasets.parity
  bits: 30
  used: 3
  batch_size: 32
  hyper: {lr: 0.1, epochs: 16}
