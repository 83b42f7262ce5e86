# Example 2.
kind: airy
n_modes: 4
n_points: 50
omega: 3.2
s0: 3.0
instance_seed: 0
hyper:  # Table 1, but for log_every
  steps: 14000
  window: 0.04
  history: 200
  lr: 0.1
  cooldown: 50
  grad_threshold: 0.1
  radius: 0.1
  momentum: 0.5
  log_every: 50
