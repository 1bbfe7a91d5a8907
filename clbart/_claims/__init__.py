"""What the homogeneous fit alone can say, with no MCMC."""
