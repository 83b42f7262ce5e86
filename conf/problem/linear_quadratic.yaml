# Example 3, the first problem.
kind: linear_quadratic
n_samples: 10
instance_seed: 0
hyper:  # Table 1, but for log_every
  steps: 3000
  window: 1.0
  history: 200
  lr: 0.01
  cooldown: 50
  grad_threshold: 0.01
  radius: 0.01
  momentum: 0.5
  log_every: 10
