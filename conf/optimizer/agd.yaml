defaults:
  - gd
  - _self_

momentum: ${problem.hyper.momentum}
nesterov: true
