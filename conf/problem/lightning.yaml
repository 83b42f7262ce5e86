# A LightningModule. See docs/own-problem.md.
defaults:
  - shared/own
  - _self_

kind: lightning
_target_: ???
data: null  # null: the module's own loaders; or the _target_ of a LightningDataModule or DataLoader
ignore_hooks: []
val_loss_from: null  # the logged value that is val_loss, and test_loss; null: the one that can only be the loss
val_accuracy_from: null
test_loss_from: null  # other names for those two
test_accuracy_from: null
escape_level: null
hyper:
  epochs: 10
  log_every: 1
