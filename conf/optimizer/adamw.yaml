_target_: torch.optim.AdamW
lr: ${problem.hyper.lr}
weight_decay: 0.01  # torch's default
