# pgdot.PerturbOnPlateau, with its defaults. See docs/plateau.md.
kind: plateau
patience: 300
push_steps: 300
moves: [inward, upward, redraw, random]
