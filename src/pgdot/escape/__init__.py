"""``PerturbOnPlateau``: trials of pushes when the loss stalls, undone unless they help.

This method is pgdot's own, not the paper's. It imports only torch.
"""
