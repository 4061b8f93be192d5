"""Spectra, correlations, white noise, timing terms, priors and parameter names."""
