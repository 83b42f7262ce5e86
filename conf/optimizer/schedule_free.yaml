# Defazio et al., "The Road Less Scheduled". It is evaluated at its averaged weights.
_target_: schedulefree.AdamWScheduleFree
lr: ${problem.hyper.lr}
weight_decay: 0.0  # its defaults
warmup_steps: 0  # under 1, a share of the run
_own_schedule_: true  # so a benchmark gives it no scheduler
_search_:
  lr: tag(log, interval(1e-4, 1))  # as for adamw
  weight_decay: tag(log, interval(5e-3, 1))
  warmup_steps: 0.05  # its authors recommend a warm-up; this is warmup_cosine's
