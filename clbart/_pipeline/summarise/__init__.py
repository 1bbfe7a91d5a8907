"""The reducer: from draws to a study's results."""
