# A LightningModule. See docs/own-problem.md.
defaults:
  - shared/own
  - _self_

kind: lightning
_target_: ???
data: null  # null: the module's own loaders; or the _target_ of a LightningDataModule or DataLoader
ignore_hooks: []
escape_level: null
hyper:
  epochs: 10
  log_every: 1
