# The commands that check, fit and report.

# Call a command on a study's file, which exists only for as long as the call.
call_on_study <- function(command, study, output = NULL, flags = NULL) {
  folder <- private_folder()
  on.exit(unlink(folder, recursive = TRUE))
  call_clbart(c(command, write_study(study, folder, output), flags), in_terms_of_arguments(folder))
}

folder_of <- function(run) {
  if (inherits(run, "clbart_run")) run <- run$folder
  if (!is.character(run) || length(run) != 1 || is.na(run) || grepl("://", run, fixed = TRUE)) {
    fail("Give the path of one folder on this computer. For a run in S3, use the command itself.")
  }
  absolute(run)
}

# Evaluate a call of the command that samples, and say how to carry on if it is interrupted.
resumably <- function(folder, call) {
  tryCatch(call, interrupt = function(interrupt) {
    message("To carry on in R, call run_study() again, or resume_run(", deparse1(folder), ").")
    signalCondition(interrupt)
    invokeRestart("abort")
  })
}

#' Check a study before running it
#'
#' Looks for problems in the data, accounts for every case, and estimates the
#' time and memory that the run will take. Nothing is fitted.
#'
#' @param study What [study()] returned.
#' @return The notes on the data, invisibly, as a character vector.
#' @examples
#' \dontrun{
#' sets <- matched_sets(infert, strata = "stratum", outcome = "case")
#' check_study(study(sets, exposure = "spontaneous", moderators = ~ age + parity))
#' }
#' @export
check_study <- function(study) {
  lines <- call_on_study("check", study)
  invisible(sub("^Note: ", "", lines[startsWith(lines, "Note: ")]))
}

#' Fit a study and write its report
#'
#' Progress is shown as messages. Ctrl-C, or Esc in RStudio, saves the chains
#' and stops; the same call then carries on.
#'
#' A problem with the data or settings is an error of class
#' `clbart_input_error`. A note on the data is a message of class `clbart_note`,
#' and chains that have not converged give a warning of class `clbart_warning`.
#'
#' @param study What [study()] returned.
#' @param output The folder for the results. It will hold individual-level data.
#' @param overwrite Whether to discard what that folder has stored.
#' @return The results, as from [read_run()].
#' @examples
#' \dontrun{
#' sets <- matched_sets(infert, strata = "stratum", outcome = "case")
#' infertility <- study(sets, exposure = "spontaneous", moderators = ~ age + parity)
#' fit <- run_study(infertility, "runs/infert")
#' }
#' @export
run_study <- function(study, output, overwrite = FALSE) {
  folder <- folder_of(output)
  resumably(folder, call_on_study("run", study, folder, if (overwrite) "--overwrite"))
  read_run(folder)
}

#' Carry on with a run, or lengthen it
#'
#' It needs only the run's folder, and not the data.
#'
#' @param run The run's folder, or its results.
#' @param ... Settings as on the command line, such as `"sampler.draws=2000"` or
#'   `"sampler=converged"`.
#' @return The results, as from [read_run()].
#' @examples
#' \dontrun{
#' fit <- resume_run("runs/infert", "sampler=converged")
#' }
#' @export
resume_run <- function(run, ...) {
  folder <- folder_of(run)
  resumably(folder, call_clbart(c("resume", folder, as_overrides(...))))
  read_run(folder)
}

#' Write a run's report again, without fitting
#'
#' @param run The run's folder, or its results.
#' @param ... Settings as on the command line, such as `"report.min_count=11"` or
#'   `"labels.age=Age (years)"`.
#' @return The results, as from [read_run()].
#' @examples
#' \dontrun{
#' fit <- report_run("runs/infert", "report.min_count=11")
#' }
#' @export
report_run <- function(run, ...) {
  folder <- folder_of(run)
  call_clbart(c("report", folder, as_overrides(...)))
  read_run(folder)
}

as_overrides <- function(...) {
  given <- c(...)
  if (!is.null(given) && (!is.character(given) || !is.null(names(given)))) {
    fail("Give each setting as text, such as \"sampler.draws=2000\".")
  }
  given
}

#' The tutorial's synthetic data
#'
#' Summer deaths in six invented cities, and their daily weather. They describe
#' no real people.
#'
#' @return A list of two data frames, `deaths` and `weather`.
#' @examples
#' \dontrun{
#' head(tutorial_data()$deaths)
#' }
#' @export
tutorial_data <- function() {
  folder <- private_folder()
  on.exit(unlink(folder, recursive = TRUE))
  suppressMessages(call_clbart(c("tutorial", folder)))
  lapply(c(deaths = "deaths.csv", weather = "weather.csv"), function(file) {
    utils::read.csv(file.path(folder, file), colClasses = c(date = "Date", city = "factor"))
  })
}
