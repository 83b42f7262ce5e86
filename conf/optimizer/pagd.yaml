defaults:
  - pgd
  - _self_

_target_: pgdot.PAGD
momentum: ${problem.hyper.momentum}
