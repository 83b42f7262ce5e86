defaults: [objective, _self_]

_target_: fixtures.wells
start: [0, 0]
hyper: {steps: 100, lr: 0.05}
