"""What a training loop needs around the online detector, for the losses and `RobustAdamW`."""
