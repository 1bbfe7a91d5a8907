# Running the command, and turning what it says into R's conditions.

condition_of <- function(classes, ...) {
  structure(list(message = paste0(...), call = NULL), class = c(classes, "condition"))
}

fail <- function(..., class = NULL) stop(condition_of(c(class, "clbart_error", "error"), ...))

# A folder for the data frames, which only this user can read.
private_folder <- function() {
  folder <- tempfile("clbart")
  dir.create(folder, mode = "0700")
  normalizePath(folder, winslash = "/")
}

# The environment for Python. R puts the system's libraries first in LD_LIBRARY_PATH, where a
# Python from pyenv or conda would then find those of another Python. So R's entries are taken out.
python_environment <- function() {
  variables <- unclass(Sys.getenv())
  variables[c("PYTHONIOENCODING", "PYTHONUNBUFFERED", "TTY_COMPATIBLE")] <- c("utf-8", "1", "0")
  script <- file.path(R.home("etc"), "ldpaths")
  if ("LD_LIBRARY_PATH" %in% names(variables) && file.exists(script)) {
    added <- processx::run("sh", c("-c", '. "$0"; printf %s "$R_LD_LIBRARY_PATH"', script))$stdout
    entries <- strsplit(c(variables[["LD_LIBRARY_PATH"]], added), ":", fixed = TRUE)
    variables[["LD_LIBRARY_PATH"]] <- paste(setdiff(entries[[1]], entries[[2]]), collapse = ":")
  }
  variables
}

# Pass on one line of output. The command's errors are kept for its end.
relay <- function(line) {
  if (startsWith(line, "Warning: ")) {
    warning(condition_of(c("clbart_warning", "warning"), sub("^Warning: ", "", line)))
  } else if (startsWith(line, "Note: ")) {
    message(condition_of(c("clbart_note", "message"), line, "\n"))
  } else {
    message(sub(" +$", "", line))
  }
}

# Relay a process's output until it ends. Returns its lines, and those of any error apart.
follow <- function(process, reword) {
  said <- list(lines = character(), error = character())
  while (process$is_incomplete_output()) {
    is_ready <- process$poll_io(200)[["output"]] == "ready"
    if (!is_ready && !process$is_alive()) break # Ray's agents can hold the pipe open for a while.
    for (line in reword(process$read_output_lines())) {
      if (length(said$error) || grepl("^(Error: |Traceback )", line)) {
        said$error <- c(said$error, sub("^Error: ", "", line))
      } else {
        said$lines <- c(said$lines, line)
        relay(line)
      }
    }
  }
  process$wait()
  said
}

# Run the command, and return its lines. `reword` changes lines before they are shown. However
# this function is left, by Ctrl-C for one, the command is first asked to save its chains.
call_clbart <- function(arguments, reword = identity) {
  force(arguments)
  process <- processx::process$new(
    find_clbart(), arguments,
    stdout = "|", stderr = "2>&1", encoding = "UTF-8", supervise = TRUE,
    env = python_environment()
  )
  on.exit(if (process$is_alive()) {
    process$interrupt()
    follow(process, reword)
  })
  said <- follow(process, reword)
  status <- process$get_exit_status()
  if (status != 0) {
    cause <- if (length(said$error)) said$error else sprintf("clbart ended with status %d.", status)
    fail(paste(cause, collapse = "\n"), class = if (status == 2) "clbart_input_error")
  }
  invisible(said$lines)
}
