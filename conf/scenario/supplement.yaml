# @package _global_
# Both scenarios over the supplement's whole grid. It is 14,400 fits: use a cluster.
scenarios: [cart, friedman]
grid:
  trees: [1, 5, 10, 25, 50, 100]
  k: [0.1, 0.5, 1.0]
  tree_prior: [[0.95, 2], [0.5, 3]]
output: runs/simulation-supplement
