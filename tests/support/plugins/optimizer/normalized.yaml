_target_: fixtures.Normalized
lr: 0.01
