"""``PerturbOnPlateau``: when the loss stalls, try perturbed weights, and keep them if they help.

A *trial* is one such attempt, and its *move* is how it changes the weights. ``plateau`` has the
public class, ``stall`` detects the stall, and ``driver`` runs a trial or a diagnosis beside the
run. This method is pgdot's own, not the paper's. It loads neither Lightning nor Hydra.
"""
