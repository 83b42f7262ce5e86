defaults:
  - pgdot
  - _self_

_target_: pgdot.Perturbed
# Any optimizer and its options. It is given optimizer.lr, and optimizer.weight_decay if that is set.
base_optimizer:
  _target_: torch.optim.Adam
_search_:
  lr: tag(log, interval(1e-4, 1))  # as for adam
