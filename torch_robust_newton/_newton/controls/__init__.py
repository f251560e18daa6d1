"""How far a step goes."""
