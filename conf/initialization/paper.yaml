# The problem's own start: negative_mean for the paper's MLP as an image classifier, else pytorch.
kind: paper
