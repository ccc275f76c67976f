"""The papers' synthetic problems, with their ground truth."""
