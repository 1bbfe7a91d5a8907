# The settings of the paper's application, which are also the defaults.
trees: 25
k: 1.0
base: 0.95
power: 2.0
sparse: true
