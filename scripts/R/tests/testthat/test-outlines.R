skip_if_not_installed("sf")

corners <- c("POLYGON((0 50,1 50,1 51,0 50))", "POLYGON((1 50,2 50,2 51,1 50))")
shapes <- sf::st_sf(zip = c("007", "010"), deaths = 3:4, shape = sf::st_as_sfc(corners, crs = 4326))

with_outlines <- function(outlines) {
  synthetic_study(area_effects = TRUE, report = list(outlines = outlines))
}

test_that("projected outlines are handed over in degrees, with their codes and no other column", {
  projected <- sf::st_transform(shapes, 32631)
  for (outlines in list(projected, list(path = projected), list(projected, by = "ZIP"))) {
    path <- settings_of(with_outlines(outlines))$report$outlines$path
    feature <- jsonlite::read_json(path)$features[[2]]
    expect_equal(feature$properties, list(zip = "010"))
    expect_equal(unlist(feature$geometry$coordinates), c(1, 50, 2, 50, 2, 51, 1, 50))
  }
})

test_that("a run's outlines outlast the call, so that a later report has them", {
  before <- Sys.getenv("R_USER_DATA_DIR")
  Sys.setenv(R_USER_DATA_DIR = tempfile())
  on.exit(Sys.setenv(R_USER_DATA_DIR = before))
  folder <- private_folder()
  settings <- jsonlite::read_json(write_study(with_outlines(shapes), folder, "run"))
  unlink(folder, recursive = TRUE)
  expect_true(file.exists(settings$report$outlines$path))
})

test_that("outlines that cannot be used are refused in R's terms", {
  unprojected <- sf::st_set_crs(sf::st_transform(shapes, 32631), NA)
  expect_error(settings_of(with_outlines(unprojected)), "st_set_crs")
  expect_error(settings_of(with_outlines(shapes["deaths"])), "which column.*It has: deaths")
  expect_error(settings_of(with_outlines(infert)), "or an sf data frame")
  expect_error(settings_of(with_outlines(shapes$shape)), "Give a data frame")
  skip_without_clbart()
  expect_error(
    suppressMessages(check_study(with_outlines(list(shapes, by = "deaths")))),
    "No feature of `outlines` has the code"
  )
})
