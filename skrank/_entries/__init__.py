"""What the imputer and the recommender share: fitting a matrix to its observed entries."""
