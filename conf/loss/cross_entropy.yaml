_target_: torch.nn.functional.cross_entropy
