"""What `RobustPCA` adds to the solvers: automatic penalties, the refit, and new rows."""
