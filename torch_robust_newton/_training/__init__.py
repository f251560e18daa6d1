"""What a training loop needs around the online judges, for the loss modules and `RobustAdamW`."""
