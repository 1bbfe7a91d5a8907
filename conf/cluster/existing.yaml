# The Ray cluster that this node belongs to.
address: auto
