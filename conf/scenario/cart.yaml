# @package _global_
# The paper's first scenario: four odds ratios, set by three of ten binary moderators.
scenarios: [cart]
grid:
  trees: [1, 5, 10, 25, 50]
output: runs/simulation-cart
