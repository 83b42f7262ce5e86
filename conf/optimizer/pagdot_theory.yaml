defaults:
  - pgdot_theory
  - _self_

_target_: pgdot.PAGDOTTheory
