_target_: pgdot.schedules.WarmupCosine
interval: step
total_steps: null  # null: the whole run
warmup: 0.05  # the share of the run in which the learning rate rises
final: 0.0  # the last learning rate, as a share of the highest
