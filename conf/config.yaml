defaults:
  - _self_
  - problem: mnist
  - model: null
  - loss: auto
  - optimizer: pgdot
  - scheduler: none
  - escape: none
  - callbacks: none
  - initialization: paper
  - logger: wandb
  - launcher: null
  - experiment: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

# A run covers the seeds seed ... seed + num_seeds - 1.
seed: 0
num_seeds: 1
epochs: ${oc.select:problem.hyper.epochs,null}  # problems with data
steps: ${oc.select:problem.hyper.steps,null}  # the others; with data, unless you also set epochs
log_every: ${problem.hyper.log_every}  # in epochs, also a share of one; without data, in steps

record: []  # at each logged step: x, lambda_min, or the _target_ of your own probe

val_share: null  # of the training set, held out where the problem has no validation set
skip_test: false
drop_last: false  # leave out each epoch's last batch if it is short
# This, callbacks and any trainer.KEY send a problem with data through Lightning's Trainer.
num_workers: null  # of the DataLoader

# The keys below do not change a run's identity.
output_dir: runs
data_dir: data
fresh: false
device: auto
threads: null
compiled: auto  # or true or false: Numba's steps for the paper's problems, on the CPU
block_steps: null
checkpoint_seconds: 5
objective: final_loss
logger:
  _target_: null  # any Lightning logger

hydra:
  output_subdir: null
  job:
    name: pgdot
    chdir: false
