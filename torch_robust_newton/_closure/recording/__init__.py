"""Records a call of the closure, and cuts it into the model and the loss."""
