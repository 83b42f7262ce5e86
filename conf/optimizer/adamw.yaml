_target_: torch.optim.AdamW
lr: ${problem.hyper.lr}
weight_decay: 0.01  # torch's default
_search_:  # for pgdot benchmark
  lr: tag(log, interval(1e-4, 1))  # as for adam
  weight_decay: tag(log, interval(5e-3, 1))  # the range of AlgoPerf's AdamW baseline
