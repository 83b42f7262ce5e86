kind: normal
mean: 0.0
variance: 0.01
