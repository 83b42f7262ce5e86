# The paper's Example 1: f is flat where mean(x²) is length, 2 length, ..., n_plateaus length.
kind: staircase
dim: 4
n_plateaus: 4
length: 1.0
hyper:  # from the paper's Table 1; log_every is ours
  steps: 2000
  window: 0.04
  history: 200
  lr: 0.1
  cooldown: 10
  grad_threshold: 0.01
  radius: 0.04
  momentum: 0.5
  log_every: 10
