_target_: torch.optim.RMSprop
lr: ${problem.hyper.lr}
