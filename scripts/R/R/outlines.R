# Handing over the outlines of an sf data frame, as the GeoJSON file that the command reads.

# The columns that may hold the areas' codes. No others are written.
code_columns <- function(shapes, study) {
  by <- unlist(list(
    study$report$outlines$by, study$data$area, study$design$cases$by, study$design[["by"]]
  ))
  columns <- names(shapes)[tolower(names(shapes)) %in% tolower(by)]
  if (!length(columns)) {
    fail(
      "Say which column of `outlines` holds the areas' codes, as in ",
      "outlines = list(shapes, by = \"code\"). It has: ", toString(names(shapes)), "."
    )
  }
  columns
}

in_degrees <- function(shapes) {
  if (!is.na(sf::st_crs(shapes))) {
    return(sf::st_transform(shapes, 4326))
  }
  if (any(abs(sf::st_bbox(shapes)) > c(360, 90), na.rm = TRUE)) {
    fail("`outlines` is not in degrees, and names no projection. Set it with sf::st_set_crs().")
  }
  shapes
}

# Write the outlines into a folder, under a name that only the same outlines have.
write_outlines <- function(shapes, study, folder) {
  if (!inherits(shapes, "sf") || !requireNamespace("sf", quietly = TRUE)) {
    fail("`outlines` must be a GeoJSON file's path, or an sf data frame with sf installed.")
  }
  shapes <- in_degrees(shapes[code_columns(shapes, study)])
  dir.create(folder, showWarnings = FALSE, recursive = TRUE, mode = "0700")
  draft <- tempfile("draft", folder, ".geojson")
  sf::st_write(shapes, draft, layer = "outlines", quiet = TRUE)
  path <- file.path(folder, paste0("outlines-", tools::md5sum(draft), ".geojson"))
  file.rename(draft, path)
  path
}
