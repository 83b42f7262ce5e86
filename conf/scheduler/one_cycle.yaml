_target_: torch.optim.lr_scheduler.OneCycleLR
interval: step
total_steps: null  # null: the whole run
max_lr: null  # null: the optimizer's lr
pct_start: 0.3
cycle_momentum: false  # true needs an optimizer with momentum
