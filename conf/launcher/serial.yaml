# @package _global_
# One run after another, in this process. Only pgdot benchmark does otherwise by default.
defaults:
  - override /hydra/launcher: basic
