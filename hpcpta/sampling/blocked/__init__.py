"""The sampler that moves all pulsars at once, given the Earth term."""
