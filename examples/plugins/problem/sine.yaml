defaults: [dataset, _self_]

_target_: regression.sine
batch_size: 32
hyper: {epochs: 30, radius: 0.05, grad_threshold: 0.01}
