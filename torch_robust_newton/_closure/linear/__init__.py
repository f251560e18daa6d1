"""Makes a `LinearProblem` of a closure whose outputs are linear in the parameters."""
