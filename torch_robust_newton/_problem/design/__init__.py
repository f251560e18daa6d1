"""A linear model's features, and the products with them that a fit needs."""
