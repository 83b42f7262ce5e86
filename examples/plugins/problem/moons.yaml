defaults: [lightning, _self_]

_target_: moons.Moons
width: 32
hyper: {epochs: 15}
