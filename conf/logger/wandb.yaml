kind: wandb
# A key that is null takes its value from W&B's environment variable, or else the default.
mode: null  # WANDB_MODE, offline; or online
project: null  # WANDB_PROJECT, pgdot
entity: null  # WANDB_ENTITY
group: null  # WANDB_RUN_GROUP, one group per command
tags: []  # WANDB_TAGS if empty
