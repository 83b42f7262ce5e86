_target_: torch.optim.LBFGS
lr: 0.1
max_iter: 2
