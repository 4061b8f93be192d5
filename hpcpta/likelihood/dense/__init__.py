"""The engine that factorises the whole covariance."""
