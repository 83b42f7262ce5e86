# @package _global_
# Healthy, but slow and noisy: a trained MLP adapts to smeared digits with a small step.
defaults:
  - override /problem: dataset
  - override /optimizer: adam

problem:
  name: fine_tuning
  _target_: pgdot.stuck.problems.datasets.smeared_digits
  n_train: 16000
  n_test: 4000
  batch_size: 16
  hyper: {lr: 0.00005, epochs: 3}
model:
  name: pretrained_mlp
  _target_: pgdot.stuck.problems.networks.pretrained_mlp
