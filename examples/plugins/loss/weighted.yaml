_target_: two_heads.weighted
weight: 2.0
