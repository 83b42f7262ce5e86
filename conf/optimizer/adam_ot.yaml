defaults:
  - pgdot
  - _self_

_target_: pgdot.Perturbed
# Any optimizer and its options. It is given the lr above.
base_optimizer:
  _target_: torch.optim.Adam
