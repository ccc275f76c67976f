"""Saved estimators: their state as plain values, and the migrations from older formats."""
