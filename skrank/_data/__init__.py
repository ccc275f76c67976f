"""Readers that turn every container into one internal form."""
