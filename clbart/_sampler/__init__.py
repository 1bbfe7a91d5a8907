"""The Markov chain: NumPy and numba alone, with no pandas, stored files or Ray."""
