# From another package: pip install lion-pytorch
_target_: lion_pytorch.Lion
lr: 0.001
elementwise: true  # a promise that lets seeds be stacked; without it they run one by one
