"""The default sampler: transitions under a quadratic surrogate, corrected to be exact."""
