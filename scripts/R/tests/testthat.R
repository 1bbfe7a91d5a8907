library(testthat)
library(clbart)

test_check("clbart")
