# @package _global_
# CUTEst's BIGGS6, on which L-BFGS stops at a strict saddle.
defaults:
  - override /problem: objective
  - override /optimizer: plateau/lbfgs

problem:
  name: biggs6
  _target_: pgdot.stuck.problems.objectives.biggs6
  start: [1, 2, 1, 1, 1, 1]
  hyper: {lr: 1.0, steps: 2000, log_every: 50}
