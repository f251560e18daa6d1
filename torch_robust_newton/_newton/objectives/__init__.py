"""The ways to aggregate the rows into one function of θ."""
