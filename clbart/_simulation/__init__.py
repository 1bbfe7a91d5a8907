"""Synthetic studies: the built-in example, and the simulations of the paper."""
