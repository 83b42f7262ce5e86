_target_: pgdot.PGD
lr: ${problem.hyper.lr}
radius: ${problem.hyper.radius}
grad_threshold: ${problem.hyper.grad_threshold}
cooldown: ${problem.hyper.cooldown}
reevaluate: true
