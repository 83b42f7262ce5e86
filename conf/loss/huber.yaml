_target_: torch.nn.functional.huber_loss
