# The problem's own start: negative_mean for the paper's MLP, pytorch for your own model.
kind: paper
