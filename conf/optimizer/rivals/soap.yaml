# Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam". It needs the extra [rivals].
name: soap
_target_: pytorch_optimizer.SOAP
lr: 3e-3  # its authors' defaults
betas: [0.95, 0.95]
weight_decay: 0.01
precondition_frequency: 10
_search_:  # as for adamw, since it is AdamW in another basis
  lr: tag(log, interval(1e-4, 1))
  weight_decay: tag(log, interval(5e-3, 1))
