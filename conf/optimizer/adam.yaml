_target_: torch.optim.Adam
lr: ${problem.hyper.lr}
_search_:  # for pgdot benchmark
  lr: tag(log, interval(1e-4, 1))  # the range of Schmidt, Schneider and Hennig, "Descending through a Crowded Valley"
