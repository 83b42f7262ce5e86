# The paper's Example 3: a saddle in two dimensions, tilted by the mean of n_samples random vectors.
kind: linear_quadratic
n_samples: 10
instance_seed: 0
hyper:  # from the paper's Table 1; log_every is ours
  steps: 3000
  window: 1.0
  history: 200
  lr: 0.01
  cooldown: 50
  grad_threshold: 0.01
  radius: 0.01
  momentum: 0.5
  log_every: 10
