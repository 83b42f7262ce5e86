kind: wandb
mode: offline  # or online
project: pgdot
entity: null
group: null  # null: one group per command
tags: []
