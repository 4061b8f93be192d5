"""hpcpta detect: whether the pulsars are correlated as a gravitational-wave background would make them."""
