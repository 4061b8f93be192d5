"""The dense and the reduced engine."""
