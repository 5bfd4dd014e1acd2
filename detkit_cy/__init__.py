"""Log-determinants and restricted likelihoods for Gaussian processes and mixed models."""
