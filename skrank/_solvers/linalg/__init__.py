"""Low-rank factors, linear maps, their spectra, and L-BFGS."""
