# @package problem
# The paper's Example 4: a network with one hidden layer.
batch_size: 128
standardize: false
n_hidden: 32
activation: relu
hyper:  # from the paper's Table 1; log_every is ours
  epochs: 200
  window: .inf  # the paper's 1e12, which it says stands for no window
  history: 50
  lr: 0.01
  cooldown: 10
  grad_threshold: 0.1
  radius: 0.5
  momentum: 0.9
  log_every: 1
