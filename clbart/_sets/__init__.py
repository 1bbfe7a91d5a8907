"""From a table of matched sets to the numbers that are fitted."""
