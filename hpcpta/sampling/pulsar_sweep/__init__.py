"""The updates of one pulsar given the correlated Fourier coefficients, which the collapsed Gibbs sampler makes."""
