"""The public optimizers. They wire the other folders together, and keep the state."""
