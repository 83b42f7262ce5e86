# @package _global_
# Runs side by side on this machine. The cores are divided among the workers.
defaults:
  - override /hydra/launcher: joblib

hydra:
  mode: MULTIRUN
  launcher:
    n_jobs: -1
    batch_size: 1
