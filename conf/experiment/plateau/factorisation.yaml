# @package _global_
# A matrix factorisation from its saddle at zero.
defaults:
  - override /problem: objective
  - override /optimizer: gd

problem:
  name: factorisation
  _target_: pgdot.stuck.problems.objectives.factorisation
  start: {_target_: torch.zeros, size: [2, 20, 3]}
  hyper: {lr: 1.0, steps: 3000, log_every: 50}
