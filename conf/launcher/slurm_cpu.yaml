# @package _global_
# One SLURM job array. A job that times out or is pre-empted is requeued, and resumes.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  mode: MULTIRUN
  launcher:
    partition: null
    account: null
    timeout_min: 60
    array_parallelism: 64
    cpus_per_task: 1
    mem_gb: 4
    max_num_timeout: 100  # at 0, a job that times out is not requeued
    signal_delay_s: 30
