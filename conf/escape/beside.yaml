# pgdot.PerturbOnPlateau with step(function): trials run beside the training. See docs/stuck/plateau.md.
kind: beside
patience: 300
push_steps: 150
moves: [restart, resample, enlarge, redraw, restart, inward, restart, upward, restart, random]
budget: 0.15
