# f(x) = x³, the paper's first illustration.
kind: cubic
hyper:  # ours: the paper gives none
  steps: 1000
  window: .inf
  history: 200
  lr: 0.01
  cooldown: 10
  grad_threshold: 0.01
  radius: 0.05
  momentum: 0.5
  log_every: 10
