"""The numerical core. It imports neither scikit-learn nor anything above it."""
