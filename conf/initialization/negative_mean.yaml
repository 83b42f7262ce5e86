kind: normal
mean: -1.0
variance: 0.01
