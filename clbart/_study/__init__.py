"""Study files: their schema, Hydra composition, and the data that they describe."""
