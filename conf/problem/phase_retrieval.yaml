# The paper's Example 3: find a vector from the squares of n_samples random projections of it.
kind: phase_retrieval
dim: 10
n_samples: 200
instance_seed: 0
hyper:  # from the paper's Table 1; log_every is ours
  steps: 1200
  window: 1.0
  history: 200
  lr: 0.001
  cooldown: 50
  grad_threshold: 1.0
  radius: 0.01
  momentum: 0.5
  log_every: 5
