"""What an imputer needs around its model: categories, limits and frames."""
