# Describing a study. Its settings are those of a study file, and are checked by the command.

# A table's settings, from a data frame or a path; or from a list whose first item is one.
as_source <- function(given) {
  if (is.null(given)) {
    return(NULL)
  }
  if (inherits(given, c("data.frame", "sfc")) || !is.list(given)) {
    return(list(path = given))
  }
  if (!is.null(names(given)) && !nzchar(names(given)[1])) names(given)[1] <- "path"
  given
}

named_settings <- function(...) {
  settings <- list(...)
  if (length(settings) && (is.null(names(settings)) || !all(nzchar(names(settings))))) {
    fail("Every further setting needs a name, as in by = \"city\".")
  }
  settings
}

#' Build case-crossover sets from cases and daily exposures
#'
#' Says how each case is to be matched with the other days of its month that
#' fall on the same weekday, in the same area. Pass the result to [study()].
#'
#' Each table is a data frame, or the path of a file. Factors, dates and the
#' labels that haven leaves are kept. To give a table settings of its own, put
#' it first in a list: `list(cities, coordinates = c("lon", "lat"))`.
#'
#' @param cases One row for each case. With `count`, daily counts.
#' @param exposures One row for each area and day, or a list of such tables.
#'   Leave it out if the daily counts hold the exposures too.
#' @param areas One row for each area, if any moderator describes areas.
#' @param ... Any key of a study file's `design`, such as `date`, `by`, `count`,
#'   `months` or `trend`.
#' @param population The areas' populations, by year or by group if you have
#'   them, for rates of attributable cases.
#' @return A description of the data, for [study()].
#' @examples
#' deaths <- data.frame(date = as.Date("2020-07-14"), city = "A", age = 81)
#' weather <- data.frame(date = as.Date("2020-07-01") + 0:30, city = "A", tmean = 20)
#' design <- case_crossover(deaths, weather, by = "city", months = 6:8)
#' @export
case_crossover <- function(cases, exposures = NULL, areas = NULL, ..., population = NULL) {
  are_several <- is.list(exposures) && !is.data.frame(exposures) && (
    is.null(names(exposures)) || length(exposures) > 1 && all(vapply(exposures, is.data.frame, NA))
  )
  if (are_several) names(exposures) <- NULL
  tables <- list(
    cases = as_source(cases),
    exposures = if (are_several) lapply(exposures, as_source) else as_source(exposures),
    areas = as_source(areas),
    population = as_source(population)
  )
  structure(list(design = c(tables, named_settings(...))), class = "clbart_data")
}

#' Use matched sets that you have already made
#'
#' For the table that you would give to `survival::clogit()`. Pass the result
#' to [study()].
#'
#' @param data A data frame, or the path of a file, with one row for each case
#'   and each control.
#' @param strata The column, or columns, that say which matched set a row is in.
#' @param outcome The column that is 1 or `TRUE` for the case.
#' @param ... Any other key of a study file's `data`, such as `weights` or
#'   `clusters`.
#' @return A description of the data, for [study()].
#' @examples
#' sets <- matched_sets(infert, strata = "stratum", outcome = "case")
#' @export
matched_sets <- function(data, strata, outcome, ...) {
  settings <- c(as_source(data), list(strata = strata, outcome = outcome), named_settings(...))
  structure(list(data = settings), class = "clbart_data")
}

# The names in a formula that only adds names, such as ~ age + sex.
added_names <- function(expression) {
  if (is.name(expression) && !identical(expression, quote(.))) {
    return(as.character(expression))
  }
  if (!is.call(expression) || !identical(expression[[1]], quote(`+`))) {
    fail(
      "`moderators` lists plain columns, as in ~ age + sex, and not ", deparse1(expression), ". ",
      "The trees find cut-points and interactions themselves."
    )
  }
  unlist(lapply(as.list(expression)[-1], added_names))
}

right_side <- function(formula) {
  if (length(formula) != 2) {
    fail("Leave out the left side of ", deparse1(formula), ": the data say which row is the case.")
  }
  formula[[2]]
}

#' Describe a study
#'
#' Nothing is computed until [check_study()] or [run_study()] is called.
#'
#' A formula is worked out on the data's own columns, so it cannot use your
#' other R objects or functions. Write their values into it, or add a column.
#'
#' Any other setting may be computed, as in `centre = quantile(tmean, 0.5)`.
#' `knots` and `contrasts` take the percentiles themselves, such as 90. A list
#' of pairs, or of kinds of people, may be the rows of a matrix or data frame.
#' `report = list(outlines = shapes)` takes an sf data frame in any projection.
#'
#' @param data What [case_crossover()] or [matched_sets()] returned.
#' @param exposure A column's name, or a formula of one term such as
#'   `~ I(ozone / 10)`. For several terms or a curve, a named list, as in
#'   `list(heat = list(curve = "tmean", lag = 3), ozone = ~ I(ozone / 10))`.
#' @param confounders A formula with no left side, such as `~ ns(rh, 3) + holiday`.
#' @param moderators The columns that may modify the effect, as names or as a
#'   formula such as `~ age + sex`.
#' @param ... Any other key of a study file, with a list for a section:
#'   `dispersion = "auto"`, `report = list(increment = 10)`.
#' @return A study, for [check_study()] and [run_study()].
#' @examples
#' study(
#'   matched_sets(infert, strata = "stratum", outcome = "case"),
#'   exposure = "spontaneous", confounders = ~induced, moderators = ~ age + parity
#' )
#' @export
study <- function(data, exposure, confounders = NULL, moderators = NULL, ...) {
  if (!inherits(data, "clbart_data")) {
    fail("`data` must come from case_crossover() or matched_sets().")
  }
  if (inherits(moderators, "formula")) moderators <- added_names(right_side(moderators))
  model <- list(exposure = exposure, confounders = confounders, moderators = moderators)
  settings <- c(unclass(data), model, named_settings(...))
  if ("output" %in% names(settings)) fail("Give `output` to run_study(), and not to study().")
  if (is.list(settings[["report"]])) settings$report$outlines <- as_source(settings$report$outlines)
  structure(settings, class = "clbart_study")
}

#' @export
print.clbart_study <- function(x, ...) {
  describe <- function(frame, place) sprintf("<%s rows>", format(nrow(frame), big.mark = ","))
  cat("A clbart study, with these settings:\n")
  cat(as_json(as_plain(unclass(x), describe)), "\n")
  invisible(x)
}
