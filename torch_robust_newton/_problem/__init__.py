"""What a fit needs to know of its rows: the model, the loss, its family and the design matrix."""
