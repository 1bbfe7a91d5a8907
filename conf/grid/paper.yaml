# Every setting in the paper's supplement: 36 points.
trees: [1, 5, 10, 25, 50, 100]
k: [0.1, 0.5, 1.0]
tree_prior: [[0.95, 2], [0.5, 3]]
