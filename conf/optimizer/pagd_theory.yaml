defaults:
  - pgd_theory
  - _self_

_target_: pgdot.PAGDTheory
