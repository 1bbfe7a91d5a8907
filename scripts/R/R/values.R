# Turning R's objects into the lists, text and numbers of a study file.
# A `place` is the names that lead to a setting, such as c("exposure", "heat", "centre").

is_at <- function(place, patterns) {
  grepl(paste0("^(", paste(patterns, collapse = "|"), ")$"), paste(place, collapse = "/"))
}

refuse <- function(place, ...) fail("`", paste(place, collapse = "$"), "` ", ...)

# The settings at which a vector's names say something. Elsewhere they are what R left behind.
named_places <- c(
  "exposure(/[^/]*)?", "model|grid|sampler|cluster|report|subgroups", "subgroups/where",
  "(.*/)?(contrasts|coordinates|labels|missing)", "grid/(lag|knots|lag_knots)",
  "design/(count|fill|terms(/[^/]*)?|diagnoses(/conditions(/[^/]*)?)?)",
  "design/population/(groups|recode/[^/]*)",
  "report/(increment|reference|partial_averages/[^/]*|scenarios/[^/]*/[^/]*)"
)
percentile_places <- ".*/(knots(/.*)?|contrasts(/.*)?|percentile)"
quantile_name <- "(^|\\.)([0-9]+(\\.[0-9]+)?)%$" # "50%", or "heat.50%" from c(heat = quantile())

# dlnm takes the values at some percentiles. Read as percentiles, they would give another model.
refuse_quantiles <- function(value, place) {
  found <- regmatches(names(value), regexec(quantile_name, names(value)))
  percentiles <- as.numeric(vapply(found, `[`, "", 3))
  if (any(percentiles != value, na.rm = TRUE)) {
    refuse(
      place, "takes percentiles, and not the values at them. In place of quantile(), give ",
      toString(percentiles[!is.na(percentiles)]), "."
    )
  }
}

# A vector's names, if they are the user's and the setting takes them.
meant_names <- function(value, place) {
  given <- names(value)
  if (is.numeric(value) && !is.null(given)) {
    if (is_at(place, percentile_places)) {
      refuse_quantiles(value, place)
    } else {
      given <- sub(quantile_name, "", given)
      given[given %in% c("Min.", "1st Qu.", "Median", "3rd Qu.", "Max.")] <- ""
    }
  }
  if (is_at(place, named_places) && any(nzchar(given))) given
}

# A vector with no class or dimensions. A span of time is in the setting's own unit.
as_bare <- function(value, place) {
  given <- meant_names(value, place)
  if (inherits(value, "difftime")) {
    value <- as.numeric(value, units = if (is_at(place, ".*_seconds")) "secs" else "days")
  }
  if (is.factor(value) || inherits(value, c("Date", "POSIXt"))) value <- as.character(value)
  value <- if (is.numeric(value)) as.numeric(value) else as.vector(unclass(value))
  may_be_missing <- is_at(place, c("(.*/)?missing(/.*)?", "report/partial_averages/.*"))
  if (is.numeric(value) && !all(is.finite(value)) && !may_be_missing) {
    refuse(
      place, "is ", value[!is.finite(value)][1], ", where a number is needed. ",
      "If it was computed from data with gaps, use na.rm = TRUE."
    )
  }
  structure(value, names = given)
}

# A matrix or data frame that is a setting: a list of its rows, or else its one row or column.
without_dimensions <- function(value, place) {
  has_names <- is_at(place, "report/partial_averages")
  if (has_names || is_at(place, c("report/two_way", "grid/(tree_prior|knots(/[^0-9].*)?)"))) {
    rows <- lapply(seq_len(nrow(value)), function(row) as.list(value[row, , drop = FALSE]))
    return(lapply(rows, `names<-`, if (has_names) colnames(value)))
  }
  if (min(dim(value)) != 1) refuse(place, "cannot be a table. Give one of its rows or columns.")
  if (!is.data.frame(value)) drop(value) else if (ncol(value) == 1) value[[1]] else unlist(value)
}

# Make a setting plain. `keep(frame, place)` gives the path of a data frame that holds data.
as_plain <- function(value, keep, place = character()) {
  is_path <- is_at(place, ".*/path(/[0-9]+)?")
  if (is_path && is.data.frame(value)) {
    return(as_literal(keep(value, place)))
  }
  if (length(dim(value)) == 2) value <- without_dimensions(value, place)
  if (inherits(value, "formula")) value <- right_side(value)
  if (is.language(value)) value <- deparse1(value, backtick = TRUE)
  if (is.atomic(value) || inherits(value, "POSIXlt")) {
    value <- as_bare(value, place)
    if (is_path && is.character(value)) value <- absolute(value)
    if (length(value) == 1 && is.null(names(value)) && !is_at(place, ".*/knots")) {
      return(if (is.character(value)) as_literal(value) else value)
    }
  } else if (!is.list(value) || inherits(value, c("sfc", "sfg"))) {
    refuse(
      place, "cannot be of class ", class(value)[1], ". ",
      if (is_path) "Give a data frame, or a file's path." else "Give numbers, text or a list."
    )
  }
  items <- Filter(Negate(is.null), as.list(value))
  keys <- if (is.null(names(items))) character(length(items)) else names(items)
  keys[keys == ""] <- which(keys == "")
  Map(function(item, key) as_plain(item, keep, c(place, key)), items, keys)
}
