"""The engine that works with the coefficients of sines and cosines."""
