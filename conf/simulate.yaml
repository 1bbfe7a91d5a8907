# The defaults of `clbart simulate`; later entries win.
defaults:
  - _self_
  - scenario: cart

people: 10000
replicates: 200
sampler:
  chains: 1
  draws: 1000
