test_that("bad input is an R error that names the argument", {
  skip_without_clbart()
  before <- list.files(tempdir(), "\\.rds$", recursive = TRUE)
  expect_error(
    check_study(synthetic_study(~ frailty + smokr)),
    "no column 'smokr' in `cases` or `exposures`.*Did you mean 'smoker'",
    class = "clbart_input_error"
  )
  expect_equal(list.files(tempdir(), "\\.rds$", recursive = TRUE), before)
})

test_that("a study is interrupted, resumed, and read back as it was given", {
  skip_without_clbart()
  skip_on_os("windows")
  folder <- file.path(tempfile(), "a run")
  endless <- synthetic_study(sampler = list(chains = 2, warmup = 100, draws = 1e5, thin = 2))
  said <- character()
  outcome <- tryCatch(
    withCallingHandlers(run_study(endless, folder), message = function(message) {
      had_begun <- any(startsWith(said, "Running"))
      said <<- c(said, conditionMessage(message))
      if (!had_begun && any(startsWith(said, "Running"))) tools::pskill(Sys.getpid(), tools::SIGINT)
      invokeRestart("muffleMessage")
    }),
    interrupt = function(interrupt) "interrupted"
  )
  expect_equal(outcome, "interrupted")
  expect_match(said, "Note: Left out 3 sets: smoker is missing", all = FALSE)
  expect_match(said, "the work so far is saved", all = FALSE)
  expect_match(said, "resume_run\\(", all = FALSE)

  expect_warning(
    fit <- suppressMessages(resume_run(folder, "sampler.draws=100")),
    "cannot be relied on",
    class = "clbart_warning"
  )
  expect_true(fit$finished)
  expect_false(fit$converged)
  expect_equal(fit$findings$evidence, "clear")
  expect_equal(as.data.frame(fit)$cases, c(1597, 1597))
  expect_type(as.data.frame(fit)$converged, "logical")

  averages <- result_table(fit, "partial_averages")
  frailty <- averages[averages$moderator == "frailty", ]
  expect_equal(frailty$level, c("low", "=mid", "010", "high"))
  expect_lt(abs(log(frailty$odds_ratio[4]) - 0.75), 0.3) # three standard errors
  expect_setequal(averages$level[averages$moderator == "smoker"], c("never", "d\u00e9j\u00e0"))
  for (name in fit$tables) expect_s3_class(result_table(fit, name), "data.frame")
  expect_error(result_table(fit, "efects"), "It has: .*effects")
  saved_again <- file.path(folder, "tables", "contrasts.csv")
  utils::write.csv2(result_table(fit, "contrasts"), saved_again)
  expect_error(result_table(fit, "contrasts"), "has been changed")

  expect_output(print(fit), "Costs in \\$\\{dollars\\}.*synthetic.*Frailty\\s+score")
  expect_output(print(summary(fit)), "clear\\s+evidence.*Caution: .*Note: Left out 3")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_true(all(file.exists(plot(fit), plot(fit, "cart", subject = "heat"))))
  expect_error(plot(fit, "map"), "Its kinds are: who")
})
