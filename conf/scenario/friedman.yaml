# @package _global_
# The paper's second scenario: Friedman's function of five of ten continuous moderators.
scenarios: [friedman]
grid:
  trees: [5, 10, 25, 50, 100]
output: runs/simulation-friedman
