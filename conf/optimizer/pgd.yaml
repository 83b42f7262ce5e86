_target_: pgdot.PGD
lr: ${problem.hyper.lr}
radius: ${problem.hyper.radius}
grad_threshold: ${problem.hyper.grad_threshold}
cooldown: ${problem.hyper.cooldown}
reevaluate: true
_search_:  # for pgdot benchmark
  lr: tag(log, interval(1e-4, 10))  # as for gd
  # From a tenth of the lowest value in the paper's Table 1 to ten times the highest.
  radius: tag(log, interval(1e-3, 5))
  grad_threshold: tag(log, interval(1e-3, 10))
