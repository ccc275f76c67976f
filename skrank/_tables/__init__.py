"""Tables of numbers and categories: reading them as a matrix, and writing results back."""
