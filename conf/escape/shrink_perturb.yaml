# Ash and Adams: every so many steps, x = shrink * x + perturb * (a fresh initialization).
kind: shrink_perturb
every: 1000
shrink: 0.4
perturb: 0.1
