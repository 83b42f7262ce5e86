# Cross-entropy for labels, and the mean squared error for other targets.
_target_: null  # or a function or class of (outputs, targets)
