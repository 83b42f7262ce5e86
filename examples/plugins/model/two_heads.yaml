_target_: two_heads.TwoHeads
