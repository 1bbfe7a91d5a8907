sets <- matched_sets(infert, "stratum", "case")
curve_with <- function(...) settings_of(study(sets, list(t = list(curve = "t", ...))))$exposure$t
report_with <- function(...) settings_of(study(sets, "t", report = list(...)))$report
x <- c(1, 3, 5, 7, 9)

test_that("a computed number is the number, however R wraps it", {
  fives <- list(
    quantile(x, 0.5), summary(x)["Median"], colMeans(cbind(t = x)), table(rep("a", 5)),
    tapply(x, rep("a", 5), mean), crossprod(1:2), I(5), data.frame(median = 5), ts(5),
    structure(5, class = "units"), matrix(5, dimnames = list("a", "b"))
  )
  for (five in fives) expect_identical(curve_with(centre = five)$centre, 5L)
  expect_identical(report_with(increment = diff(quantile(x, c(0.25, 0.75))))$increment, 4L)
  expect_identical(report_with(reference = summary(x)["1st Qu."])$reference, 3L)
  capped <- report_with(scenarios = list(cap = list(t = c(at_most = quantile(x, 0.625)))))
  expect_equal(capped$scenarios$cap$t, list(at_most = 6))
})

test_that("names are kept where a setting takes them, and only there", {
  found <- report_with(increment = c(t = quantile(x, 0.5), o3 = 10))
  expect_equal(found$increment, list(t = 5, o3 = 10))
  found <- settings_of(study(
    case_crossover(
      list(c(file = "/a.csv"), missing = c(age = 999)), list(a = infert, b = infert),
      months = c(Jun = 6, Jul = 7), fill = c(t = 3), terms = list(t1 = c(lag = "t"))
    ),
    exposure = c(heat = "t"), moderators = sapply(c("AGE", "SEX"), tolower), model = c(trees = 5),
    labels = c(t = "Heat"), grid = list(lag = c(heat = 3)), subgroups = list(where = c(a = "b"))
  ))
  expect_equal(found$design$cases, list(path = "/a.csv", missing = list(age = 999)))
  expect_equal(basename(found$design$exposures[[2]]$path), "exposures2.rds")
  expect_equal(
    found$design[c("months", "fill", "terms")],
    list(months = list(6, 7), fill = list(t = 3), terms = list(t1 = list(lag = "t")))
  )
  expect_equal(found[-1], list(
    exposure = list(heat = "t"), moderators = list("age", "sex"), model = list(trees = 5),
    labels = list(t = "Heat"), grid = list(lag = list(heat = 3)),
    subgroups = list(where = list(a = "b"))
  ))
})

test_that("dates, spans of time, factors and rows are what they show", {
  expect_equal(curve_with(lag = as.difftime(3, units = "weeks"))$lag, 21)
  days <- c(from = "2019-06-15", to = "2019-08-15")
  for (period in list(as.Date(days), as.POSIXct(days, "Asia/Tokyo"), as.POSIXlt(days))) {
    found <- settings_of(study(case_crossover("a.csv", period = period), "t"))
    expect_equal(found$design$period, list("2019-06-15", "2019-08-15"))
  }
  found <- settings_of(study(
    sets, factor("t"),
    cluster = list(timeout_seconds = as.difftime(2, units = "mins")),
    grid = list(tree_prior = rbind(c(0.95, 2), c(0.5, 3)))
  ))
  expect_equal(found$exposure, "t")
  expect_equal(found$cluster$timeout_seconds, 120)
  expect_equal(found$grid$tree_prior, list(list(0.95, 2), list(0.5, 3)))
  expect_equal(
    report_with(partial_averages = expand.grid(age = c(60, 85), sex = "F"))$partial_averages,
    list(list(age = 60, sex = "F"), list(age = 85, sex = "F"))
  )
})

test_that("what would silently give another model is refused by its name", {
  expect_error(curve_with(knots = quantile(x, c(0.1, 0.75))), "t\\$knots` takes perc.*give 10, 75")
  expect_error(curve_with(contrasts = c(heat = quantile(x, 0.975))), "contrasts.*give 97.5")
  expect_error(curve_with(centre = mean(c(x, NA))), "t\\$centre` is NA.*na.rm")
  expect_error(curve_with(centre = median), "t\\$centre` cannot be of class function")
  expect_error(curve_with(centre = infert), "t\\$centre` cannot be a table")
})

test_that("a table of populations is given as the other tables are", {
  given <- function(population) {
    settings_of(study(case_crossover("a.csv", population = population), "t"))$design$population
  }
  expect_equal(readRDS(given(infert)$path), infert)
  expect_equal(given("people.csv"), list(path = file.path(getwd(), "people.csv")))
  found <- given(list(infert, groups = c(a = "b"), recode = list(a = c(Males = "M"))))
  expect_equal(basename(found$path), "population.rds")
  expect_equal(found[-1], list(groups = list(a = "b"), recode = list(a = list(Males = "M"))))
})
