# Neelakantan et al. (arXiv 1511.06807): at step t, g += N(0, eta / (1 + t)^gamma).
kind: gradient_noise
eta: 0.01
gamma: 0.55
