"""From draws to answers, as pure functions."""
