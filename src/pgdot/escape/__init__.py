"""``PerturbOnPlateau``: trials of pushes when the loss stalls, undone unless they help.

This method is pgdot's own, not the paper's. Only ``callback`` imports more than torch.
"""
