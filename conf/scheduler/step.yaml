_target_: torch.optim.lr_scheduler.StepLR
interval: epoch
step_size: null  # null: 10 epochs, or 100 steps where there are no epochs
gamma: 0.8
