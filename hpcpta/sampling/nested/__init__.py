"""The sampler for pulsars with many processes, events or sampled white noise, which it takes one at a time."""
