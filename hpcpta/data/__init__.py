"""Files to validated, immutable pulsars."""
