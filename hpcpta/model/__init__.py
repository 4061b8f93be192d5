"""A model as a list of signals, with the spectra, ORFs, bases, priors and timing model that they are made of."""
