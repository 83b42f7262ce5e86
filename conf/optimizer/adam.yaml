_target_: torch.optim.Adam
lr: ${problem.hyper.lr}
