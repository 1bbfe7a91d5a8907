# Writing a study's settings as a study file. JSON is a form of YAML.

absolute <- function(path) {
  path <- path.expand(path)
  ifelse(grepl("^([/\\\\]|[A-Za-z]:|[a-z0-9]+://)", path), path, file.path(getwd(), path))
}

# In a study file ${key} stands for another setting. In R, text is only itself.
as_literal <- function(text) gsub("(\\\\*)\\$\\{", "\\1\\1\\\\${", enc2utf8(text))

# Turn R's objects into lists, text and numbers. `keep(frame, name)` gives a data frame's path.
as_plain <- function(value, keep, key = "", name = "") {
  if (is.data.frame(value)) {
    return(as_literal(keep(value, name)))
  }
  if (inherits(value, "formula")) {
    value <- deparse1(right_side(value), backtick = TRUE)
  }
  if (is.factor(value) || inherits(value, c("Date", "POSIXt"))) {
    value <- structure(as.character(value), names = names(value))
  }
  if (key == "path" && is.character(value)) value <- absolute(value)
  is_single <- length(value) == 1 && is.null(names(value)) && key != "knots"
  if (!is.list(value) && is_single) {
    return(if (is.character(value)) as_literal(value) else value)
  }
  items <- Filter(Negate(is.null), as.list(value))
  keys <- if (is.null(names(items))) character(length(items)) else names(items)
  # A table is named after the setting that holds its path, and numbered if there are several.
  places <- ifelse(keys == "path", name, ifelse(keys == "", paste0(name, seq_along(keys)), keys))
  plain <- Map(as_plain, items, key = keys, name = places, MoreArgs = list(keep = keep))
  names(plain) <- names(items)
  plain
}

as_json <- function(settings) {
  jsonlite::toJSON(settings, auto_unbox = TRUE, digits = NA, na = "null", pretty = TRUE)
}

# Write a study and its data frames into a folder, and return the study file's path.
write_study <- function(study, folder, output = NULL) {
  if (!inherits(study, "clbart_study")) fail("`study` must come from study().")
  keep <- function(frame, name) {
    path <- file.path(folder, paste0(name, ".rds"))
    saveRDS(as.data.frame(frame), path, compress = FALSE)
    path
  }
  path <- file.path(folder, "study.yaml")
  text <- as_json(as_plain(c(unclass(study), output = output), keep))
  writeLines(enc2utf8(text), path, useBytes = TRUE)
  path
}

# Messages name those files, which the user never sees. Make them name the arguments instead.
in_terms_of_arguments <- function(folder) {
  function(lines) {
    lines <- gsub(paste0(folder, "/"), "", lines, fixed = TRUE)
    for (file in list.files(folder, "\\.rds$")) {
      lines <- gsub(file, paste0("`", sub("\\.rds$", "", file), "`"), lines, fixed = TRUE)
    }
    lines
  }
}
