"""The problems that are differentiated through the closure: curves, likelihoods and networks."""
