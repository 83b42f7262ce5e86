# A CSV, TSV or NPZ file. See docs/tables.md.
defaults:
  - shared/own
  - _self_

kind: table
file: ???
target: ???  # a column's name, or a list of several
task: auto  # or classification, regression
categorical: []  # columns whose numbers stand for categories
drop: []
test_share: 0.2
split_seed: 0
encoding: null  # null: found from the file
decimal: null  # the same; or point, comma
batch_size: 32
n_hidden: 32
activation: relu
hyper:
  epochs: 100
  log_every: 1
