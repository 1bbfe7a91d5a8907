# A first look. Too short to publish.
chains: 2
warmup: 500
draws: 250
thin: 2
