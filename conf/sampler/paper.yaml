# Algorithm 1, run as in the paper.
method: paper
chains: 1
warmup: 5000
draws: 1000
thin: 5
