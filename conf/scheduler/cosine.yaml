_target_: torch.optim.lr_scheduler.CosineAnnealingLR
interval: step
T_max: null  # null: the whole run
eta_min: 0.0
