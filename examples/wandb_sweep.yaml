# wandb sweep examples/wandb_sweep.yaml, then the wandb agent command that it prints.
program: train.py
project: pgdot
method: random
run_cap: 20
metric:
  name: escape_step
  goal: minimize
parameters:
  optimizer:
    values: [pgd, pgdot]
  optimizer.radius:
    distribution: log_uniform_values
    min: 0.01
    max: 1.0
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - problem=staircase
  - num_seeds=20
  - logger.mode=online
  - fresh=true  # a skipped run would report nothing to the sweep
  - ${args_no_hyphens}
