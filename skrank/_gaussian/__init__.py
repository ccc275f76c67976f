"""A Gaussian row given its observed cells, in a loadings form and a precision form."""
