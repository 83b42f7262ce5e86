defaults: [module, _self_]

_target_: pinn.Decay
width: 16
hyper: {steps: 500}
