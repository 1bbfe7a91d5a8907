"""From a long table of matched sets to each subgroup's data."""
