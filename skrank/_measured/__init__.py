"""Phase retrieval and matrix sensing, in the order of a fit.

`read` checks the rows, `scaling` conditions X, and `data` makes one datafit of them. `select` then
asks `search` (or `regression`) for the model: `trials` descend on its factors, and `noise_law`
weighs the rows and scores each form. `convex` poses the problem to prove, and `refit` turns the
winner into the `model`, in the user's units, with any warning from `diagnosis`.
"""
