# Reading what a run wrote. Every number and sentence comes from the command.

#' Read a run's results
#'
#' `print()` gives the report's abstract and `summary()` its findings in full.
#' [result_table()] gives any of its tables, [plot.clbart_run()] any of its
#' figures, and [open_report()] the whole page.
#'
#' @param run The run's folder.
#' @return A list of class `clbart_run`. It has the `folder`, the `findings` as a
#'   data frame, the `notes` on the data, the names of the `tables`, the
#'   `figures` as a data frame, and whether the run is `finished` and has
#'   `converged`.
#' @examples
#' \dontrun{
#' fit <- read_run("runs/infert")
#' summary(fit)
#' }
#' @export
read_run <- function(run) {
  folder <- folder_of(run)
  contents <- read_contents(folder)
  contents$tables <- names(contents$tables)
  contents$notes <- as.character(contents$notes)
  structure(c(list(folder = folder), contents), class = "clbart_run")
}

read_contents <- function(folder) {
  path <- file.path(folder, "results.json")
  if (!file.exists(path)) {
    fail(
      "There are no results in ", folder, ". If it holds a run that was interrupted, call ",
      "resume_run(); or, for one made by an older clbart, report_run()."
    )
  }
  tryCatch(jsonlite::read_json(path, simplifyVector = TRUE), error = function(error) {
    fail(path, " is damaged. report_run() writes it again.")
  })
}

#' Get one of a run's tables
#'
#' @param run What [run_study()] or [read_run()] returned, or the run's folder.
#' @param name The table, such as `"effects"`, `"contrasts"`, `"curves"` or
#'   `"burden"`. `run$tables` lists them.
#' @return A data frame. `as.data.frame(run)` is the table `"effects"`.
#' @examples
#' \dontrun{
#' result_table("runs/infert", "heterogeneity")
#' }
#' @export
result_table <- function(run, name) {
  folder <- folder_of(run)
  tables <- read_contents(folder)$tables
  if (!isTRUE(name %in% names(tables))) {
    fail("This run has no table '", name, "'. It has: ", toString(sort(names(tables))), ".")
  }
  path <- file.path(folder, "tables", paste0(name, ".csv"))
  if (!isTRUE(tools::md5sum(path) == tables[[name]]$md5)) {
    fail(path, " has been changed or removed since it was written. report_run() writes it again.")
  }
  types <- tables[[name]]$types
  if (!length(types)) {
    return(data.frame())
  }
  classes <- c(number = "numeric", logical = "logical", text = "character")[types]
  table <- utils::read.csv(
    path,
    colClasses = unname(classes), na.strings = "", check.names = FALSE, encoding = "UTF-8"
  )
  # The file has an apostrophe before any text that a spreadsheet would run as a formula.
  as_given <- function(text) sub("^'( *[-=+@\t\r\n])", "\\1", text)
  table[classes == "character"] <- lapply(table[classes == "character"], as_given)
  names(table) <- as_given(names(table))
  table
}

#' @export
as.data.frame.clbart_run <- function(x, row.names = NULL, optional = FALSE, ...) {
  result_table(x, "effects")
}

paragraph <- function(...) writeLines(c(strwrap(paste0(...), exdent = 2), ""))

heading <- function(run) {
  paragraph(if (is.null(run$title)) "A clbart run" else run$title)
  if (run$synthetic) paragraph("The data are synthetic: they describe no real people.")
  if (!run$finished) paragraph("The run is unfinished, so these results are provisional.")
}

#' @export
print.clbart_run <- function(x, ...) {
  heading(x)
  for (part in names(x$abstract)) paragraph(part, ": ", x$abstract[[part]])
  writeLines(paste("The report is", file.path(x$folder, "report.html")))
  invisible(x)
}

#' @export
summary.clbart_run <- function(object, ...) structure(unclass(object), class = "summary.clbart_run")

#' @export
print.summary.clbart_run <- function(x, ...) {
  heading(x)
  for (i in seq_len(NROW(x$findings))) {
    finding <- x$findings[i, ]
    paragraph(finding$name, ": ", finding$text)
    if (nzchar(finding$settings)) writeLines(c(finding$settings, ""))
    if (nzchar(finding$cautions)) paragraph("Caution: ", finding$cautions)
  }
  paragraph(x$remarks)
  for (note in x$notes) paragraph("Note: ", note)
  invisible(x)
}

#' Show a run's figures
#'
#' These are the report's own figures. To draw yours, use [result_table()].
#'
#' @param x What [run_study()] or [read_run()] returned.
#' @param kind The kind of figure, such as `"who"`, `"curve"`, `"lags"`,
#'   `"groups"`, `"dependence"`, `"cart"` or `"map"`. `x$figures` lists them.
#' @param subgroup The subgroup to show. By default, each in turn.
#' @param subject The term or curve to show. By default, each in turn.
#' @param ... Not used.
#' @return The paths of the figures' PNG files, invisibly. Each has a PDF beside it.
#' @examples
#' \dontrun{
#' plot(read_run("runs/infert"), "importance")
#' }
#' @export
plot.clbart_run <- function(x, kind = "who", subgroup = NULL, subject = NULL, ...) {
  figures <- x$figures
  chosen <- figures$kind %in% kind
  if (!is.null(subgroup)) chosen <- chosen & figures$subgroup %in% subgroup
  if (!is.null(subject)) chosen <- chosen & figures$subject %in% subject
  if (!any(chosen)) {
    fail("This run has no such figure. Its kinds are: ", toString(unique(figures$kind)), ".")
  }
  paths <- file.path(x$folder, "figures", paste0(figures$file[chosen], ".png"))
  for (path in paths) {
    grid::grid.newpage()
    grid::grid.raster(png::readPNG(path))
  }
  invisible(paths)
}

#' Open a run's report in the browser
#'
#' @param run What [run_study()] or [read_run()] returned, or the run's folder.
#' @return The report's path, invisibly.
#' @examples
#' \dontrun{
#' open_report("runs/infert")
#' }
#' @export
open_report <- function(run) {
  path <- file.path(read_run(run)$folder, "report.html")
  utils::browseURL(path)
  invisible(path)
}
