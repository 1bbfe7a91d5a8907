# Writing a study's settings as a study file. JSON is a form of YAML.

absolute <- function(path) {
  path <- path.expand(path)
  ifelse(grepl("^([/\\\\]|[A-Za-z]:|[a-z0-9]+://)", path), path, file.path(getwd(), path))
}

# In a study file ${key} stands for another setting. In R, text is only itself.
as_literal <- function(text) gsub("(\\\\*)\\$\\{", "\\1\\1\\\\${", enc2utf8(text))

as_json <- function(settings) {
  jsonlite::toJSON(settings, auto_unbox = TRUE, digits = NA, na = "null", pretty = TRUE)
}

# Write a study and its data frames into a folder, and return the study file's path.
write_study <- function(study, folder, output = NULL) {
  if (!inherits(study, "clbart_study")) fail("`study` must come from study().")
  keep <- function(frame, place) {
    if (is_at(place, "report/outlines/path")) {
      # A run reads its outlines again for each report, so they must outlast the folder.
      lasting <- file.path(tools::R_user_dir("clbart"), "outlines")
      return(write_outlines(frame, study, if (is.null(output)) folder else lasting))
    }
    # A table is named after the setting that holds its path, and numbered if there are several.
    name <- paste(place[!place %in% c("design", "path")], collapse = "")
    path <- file.path(folder, paste0(name, ".rds"))
    frame <- as.data.frame(frame)
    frame[vapply(frame, inherits, NA, "sfc")] <- NULL
    saveRDS(frame, path, compress = FALSE)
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
    gsub("(\\S*/)?outlines-[0-9a-f]{32}\\.geojson", "`outlines`", lines)
  }
}
