defaults: [objective, _self_]

_target_: factorisation.loss
start: {_target_: torch.zeros, size: [2, 20, 3]}
escape_level: 0.01
hyper: {steps: 2000, lr: 0.3, radius: 0.1, grad_threshold: 0.01}
