"""The recommender's steps, around the low-rank fits of `_entries`."""
