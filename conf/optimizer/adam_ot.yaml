defaults:
  - pgdot
  - _self_

_target_: pgdot.Perturbed
# Any optimizer and its options. It is given optimizer.lr, and optimizer.weight_decay if that is set.
base_optimizer:
  _target_: torch.optim.Adam
