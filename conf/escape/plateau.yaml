# pgdot.PerturbOnPlateau with step(loss): trials take the place of the training. See docs/stuck/plateau.md.
kind: plateau
patience: 300
push_steps: 300
moves: [inward, upward, redraw, random]
