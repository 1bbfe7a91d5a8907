"""Algorithm 1 of the paper, with the corrections listed in docs/explanation/sampler.md."""
