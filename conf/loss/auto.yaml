# Cross-entropy for labels, and the mean squared error for other targets.
_target_: ${oc.select:problem.hyper.loss,null}  # or a function or class of (outputs, targets)
