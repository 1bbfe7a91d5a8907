"""Simulation studies: their generators, fits and summaries."""
