# @package _global_
# Healthy: a small transformer with embeddings, a warm-up and a cosine decay.
defaults:
  - override /problem: dataset
  - override /optimizer: adam
  - override /loss: cross_entropy
  - override /scheduler: one_cycle

problem:
  name: transformer
  _target_: pgdot.stuck.problems.datasets.sequences
  batch_size: 32
  hyper: {lr: 0.005, epochs: 12, log_every: 2}
model:
  name: transformer
  _target_: pgdot.stuck.problems.networks.Transformer
