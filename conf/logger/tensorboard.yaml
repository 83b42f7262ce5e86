# Alone, or beside W&B as logger=[wandb,tensorboard]. The keys are the logger's arguments.
tensorboard:
  _target_: pytorch_lightning.loggers.TensorBoardLogger
  save_dir: null  # the run's folder
  name: null
  version: ""
  default_hp_metric: false
