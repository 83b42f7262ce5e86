# @package problem
hyper:  # a starting point: tune it
  window: .inf
  history: 50
  lr: 0.01
  cooldown: 10
  grad_threshold: 0.01
  radius: 0.1
  momentum: 0.9
