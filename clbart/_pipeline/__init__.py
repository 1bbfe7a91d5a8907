"""A study's three stages: prepare, sample and summarise."""
