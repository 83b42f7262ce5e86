defaults:
  - pgd
  - _self_

_target_: pgdot.PGDOT
history: ${problem.hyper.history}
window: ${problem.hyper.window}
alpha: 5.0
ties: left
counts: exact
max_history_bytes: 1073741824
