sets <- matched_sets(infert, "stratum", "case")

test_that("R's objects become a study file's settings", {
  found <- settings_of(study(
    case_crossover(
      "deaths.csv", list(infert, list(infert, area = "north")),
      areas = list(infert, coordinates = c("lon", "lat")),
      months = 6:8, period = as.Date(c("2019-06-15", "2019-08-15")), count = c(old = "85+")
    ),
    exposure = list(t = list(curve = "tmean", knots = 50, contrasts = c(heat = 97.5))),
    confounders = ~ ns(`rel hum`, 3) + factor(dow), moderators = ~ age + `home area`,
    subgroups = list(where = list(old = ~ age >= 85 & sex == "F"))
  ))
  expect_equal(found$design$cases$path, file.path(getwd(), "deaths.csv"))
  expect_equal(readRDS(found$design$exposures[[2]]$path), infert)
  expect_false(found$design$exposures[[1]]$path == found$design$exposures[[2]]$path)
  expect_equal(found$design$exposures[[2]]$area, "north")
  expect_equal(found$design$areas$coordinates, list("lon", "lat"))
  expect_equal(found$design$period, list("2019-06-15", "2019-08-15"))
  expect_equal(found$design$count, list(old = "85+"))
  expect_equal(found$exposure$t$knots, list(50))
  expect_equal(found$exposure$t$contrasts, list(heat = 97.5))
  expect_equal(found$confounders, "ns(`rel hum`, 3) + factor(dow)")
  expect_equal(found$moderators, list("age", "home area"))
  expect_equal(found$subgroups$where$old, "age >= 85 & sex == \"F\"")
})

test_that("mistakes that the command could not explain are refused here", {
  expect_error(study(infert, "induced"), "case_crossover\\(\\) or matched_sets\\(\\)")
  expect_error(study(sets, "induced", moderators = ~ age * parity), "plain columns")
  expect_error(settings_of(study(sets, "induced", case ~ age)), "left side")
  expect_error(study(sets, "induced", NULL, "age", 25), "needs a name")
  expect_error(resume_run("run", draws = 5), "as text")
  expect_error(read_run(tempdir()), "no results", class = "clbart_error")
})

test_that("printing a study shows no record", {
  expect_output(print(study(sets, "induced")), "<248 rows>")
})

test_that("pip is given a path or a URL, and never the bare name", {
  expect_equal(requirement(tempdir()), paste0(normalizePath(tempdir()), "[tested,r]"))
  expect_equal(requirement("git@h.invalid:a/b"), "clbart[tested,r] @ git+ssh://git@h.invalid/a/b")
  from_git <- list(RemoteType = "xgit", RemoteUrl = "https://host.invalid/b", RemoteSha = "abc")
  expect_equal(
    requirement(own_repository(from_git)), "clbart[tested,r] @ git+https://host.invalid/b@abc"
  )
  expect_error(requirement("no-such-folder"), "folder of a clone")
  expect_error(own_repository(list()), "Give `source`")
})

test_that("a command that does not work is named, with the remedy", {
  before <- options(clbart.command = file.path(tempdir(), "absent"))
  on.exit(options(before))
  expect_error(find_clbart(), "absent' is not a clbart command.*install_clbart")
})

test_that("a Python that Ray has no wheels for is passed over, or else named", {
  skip_on_os("windows")
  pythons <- vapply(c("3.9", "3.15", "3.14"), function(version) {
    path <- tempfile("python")
    writeLines(c("#!/bin/sh", paste("echo", version)), path)
    Sys.chmod(path, "0700")
    path
  }, "")
  expect_equal(find_python(c("absent", pythons)), pythons[["3.14"]])
  expect_error(find_python(pythons[1:2]), "no wheels for Python 3.15.*needs Python 3.11 to 3.14")
})
