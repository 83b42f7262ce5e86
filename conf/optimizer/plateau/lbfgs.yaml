name: lbfgs
_target_: torch.optim.LBFGS
lr: ${problem.hyper.lr}
max_iter: 5
line_search_fn: strong_wolfe
