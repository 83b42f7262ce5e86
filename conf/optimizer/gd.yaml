_target_: torch.optim.SGD
lr: ${problem.hyper.lr}
