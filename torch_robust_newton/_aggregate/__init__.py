"""From the derivatives of the rows to one robust loss, gradient and Hessian."""
