# For an autoencoder: the output is compared with the input, and any labels are ignored.
_target_: torch.nn.functional.mse_loss
against: inputs
