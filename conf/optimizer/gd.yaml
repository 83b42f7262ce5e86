_target_: torch.optim.SGD
lr: ${problem.hyper.lr}
_search_:  # for pgdot benchmark
  lr: tag(log, interval(1e-4, 10))  # ten times higher than adam's, since the best is often over 1
