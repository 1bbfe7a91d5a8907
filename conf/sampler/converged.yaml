# Doubles the draws of each fit that needs it, up to 16 times the first length.
target_ess: 400
target_rhat: 1.01
