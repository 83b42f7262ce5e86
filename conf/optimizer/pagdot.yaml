defaults:
  - pgdot
  - _self_

_target_: pgdot.PAGDOT
momentum: ${problem.hyper.momentum}
