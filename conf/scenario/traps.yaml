# @package _global_
# The test of heterogeneity, on studies in which ordinary things could pass for it.
scenarios: [plain, curved, leak, shocks, few_areas, one_area, shared_noise, lasting_noise,
  shared_lasting_noise, rare_exposure, few_cases, many_moderators]
people: 6000 # Here they are all cases.
replicates: 500
output: runs/simulation-traps
