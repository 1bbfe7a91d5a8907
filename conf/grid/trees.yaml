# The number of trees alone.
trees: [5, 10, 25, 50]
