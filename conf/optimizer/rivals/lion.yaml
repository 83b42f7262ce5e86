# Chen et al., "Symbolic Discovery of Optimization Algorithms". It needs the extra [rivals].
name: lion
_target_: lion_pytorch.Lion
lr: 1e-4  # its defaults
weight_decay: 0.0
_search_:  # its authors advise a rate 3 to 10 times under AdamW's, and a decay as far over
  lr: tag(log, interval(1e-5, 0.1))
  weight_decay: tag(log, interval(0.05, 10))
