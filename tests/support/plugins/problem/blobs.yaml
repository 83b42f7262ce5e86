defaults: [dataset, _self_]

_target_: fixtures.blobs
batch_size: 32
hyper: {epochs: 6, lr: 0.1, grad_threshold: 1.0}
