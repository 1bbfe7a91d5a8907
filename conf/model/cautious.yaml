# The supplement's stronger tree prior: most trees are bare roots or single splits.
base: 0.5
power: 3.0
