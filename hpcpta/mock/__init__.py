"""Draws arrays from a model."""
