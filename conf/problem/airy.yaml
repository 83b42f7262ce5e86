# The paper's Example 2: fit n_modes damped waves to Ai(omega (s - s0)), at s = 0, 0.1, 0.2, ...
kind: airy
n_modes: 4
n_points: 50
omega: 3.2
s0: 3.0
instance_seed: 0
hyper:  # from the paper's Table 1; log_every is ours
  steps: 14000
  window: 0.04
  history: 200
  lr: 0.1
  cooldown: 50
  grad_threshold: 0.1
  radius: 0.1
  momentum: 0.5
  log_every: 50
