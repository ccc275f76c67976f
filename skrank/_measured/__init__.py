"""What the two estimators that fit a matrix to measurements have in common."""
