# @package _global_
# From N(-1, 0.01), Adam stays stuck and PGDOT escapes.
epochs: 24
num_seeds: 5

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      optimizer: pgdot,adam
