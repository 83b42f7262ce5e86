defaults:
  - pgd_theory
  - _self_

_target_: pgdot.PGDOTTheory
alpha: 5.0
ties: left
max_history_bytes: 1073741824
