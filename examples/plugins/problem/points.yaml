defaults: [dataset, _self_]

_target_: two_heads.points
batch_size: 32
hyper: {epochs: 10, radius: 0.05, grad_threshold: 0.01}
