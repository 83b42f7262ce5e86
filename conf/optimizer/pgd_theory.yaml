_target_: pgdot.PGDTheory
# null: the problem's own constant
ell: null
rho: null
delta_f: null
epsilon: 0.1
c: 1.0
delta: 0.1
