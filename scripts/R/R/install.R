own_environment <- function() file.path(tools::R_user_dir("clbart"), "python")

program_in <- function(environment, name) {
  if (.Platform$OS.type == "windows") {
    return(file.path(environment, "Scripts", paste0(name, ".exe")))
  }
  file.path(environment, "bin", name)
}

# The output of a program, or "" if it cannot be run or fails.
output_of <- function(program, arguments) {
  tryCatch(
    trimws(processx::run(program, arguments, env = python_environment())$stdout),
    error = function(error) ""
  )
}

#' Find the clbart command
#'
#' The statistics are done by a Python program, `clbart`. This looks for it in
#' the option `clbart.command`, then in the environment variable
#' `CLBART_COMMAND`, then where [install_clbart()] puts it, and last on the
#' `PATH`.
#'
#' @return The command's path. It is an error if there is none that works.
#' @examples
#' try(find_clbart())
#' @export
find_clbart <- function() {
  own <- program_in(own_environment(), "clbart")
  places <- c(
    getOption("clbart.command"), Sys.getenv("CLBART_COMMAND"), own[file.exists(own)],
    Sys.which("clbart")
  )
  command <- path.expand(unname(places[nzchar(places)][1]))
  if (is.na(command)) {
    fail("The clbart command is not installed. Run install_clbart().")
  }
  said <- output_of(command, "--version")
  if (!grepl("^clbart [0-9]+(\\.[0-9]+)+", said)) {
    fail("'", command, "' is not a clbart command that works. Run install_clbart().")
  }
  version <- package_version(regmatches(said, regexpr("[0-9]+(\\.[0-9]+)+", said)))
  if (version < utils::packageVersion("clbart")) {
    fail(
      "'", command, "' is ", said, ", which is older than this R package. Run install_clbart()."
    )
  }
  command
}

# The first Python that Ray has wheels for.
find_python <- function(given) {
  names <- if (is.null(given)) c("python3", "python", "py", paste0("python3.", 14:11)) else given
  too_new <- NULL
  for (python in names) {
    version <- output_of(python, c("-c", "import sys; print('%d.%d' % sys.version_info[:2])"))
    version <- numeric_version(version, strict = FALSE)
    if (is.na(version) || version < "3.11") next
    if (version < "3.15") {
      return(python)
    }
    too_new <- paste0("Ray, which clbart runs on, has no wheels for Python ", version, ". ")
  }
  fail(
    too_new, "clbart needs Python 3.11 to 3.14, and none was found as ", toString(names), ". ",
    "Install one, or give its path as `python`."
  )
}

# The repository and commit that the remotes package installed this from, if it did.
own_repository <- function(fields = utils::packageDescription("clbart")) {
  url <- fields[["RemoteUrl"]]
  if (identical(fields[["RemoteType"]], "github")) {
    url <- paste0("https://github.com/", fields[["RemoteUsername"]], "/", fields[["RemoteRepo"]])
  }
  if (is.null(url) || !isTRUE(fields[["RemoteType"]] %in% c("github", "git2r", "xgit", "git"))) {
    fail("Give `source`: the folder of your clone of clbart, or the repository's git URL.")
  }
  if (dir.exists(url)) url <- paste0("file://", normalizePath(url))
  paste0(url, "@", fields[["RemoteSha"]])
}

# What pip is asked for. It never gets the bare name, which on PyPI is somebody else's.
requirement <- function(source) {
  extras <- "[tested,r]"
  if (file.exists(source)) {
    return(paste0(normalizePath(source), extras))
  }
  source <- sub("^([^@/]+@[^:/]+):", "ssh://\\1/", source)
  source <- sub("file:///", "file://localhost/", source, fixed = TRUE) # Older pips need a host.
  if (!grepl("://", source, fixed = TRUE)) {
    fail("There is no '", source, "'. Give the folder of a clone of clbart, a wheel or a git URL.")
  }
  paste0("clbart", extras, " @ ", sub("^(git\\+)?", "git+", source))
}

#' Install the clbart command
#'
#' Makes a Python environment in R's folder for this package's data, and
#' installs the command there. Any earlier environment is replaced, whichever
#' Python made it. It takes a few minutes, and is needed once for each version.
#'
#' The R package of the method's authors (Englert, Ebelt and Chang,
#' arXiv:2311.12016) is also called clbart, and installing either replaces the
#' other. To keep both, install this one in a folder of its own, with
#' `install.packages(..., lib = folder)`, and load it with
#' `library(clbart, lib.loc = folder)`. An R session can load only one of them.
#'
#' @param source The folder of a clone of clbart, a wheel, or the repository's
#'   git URL. If this package was installed from a git URL, that is the default.
#' @param python A Python from 3.11 to 3.14: Ray has no wheels for 3.15. By
#'   default one is looked for on the `PATH`.
#' @return The command's path, invisibly.
#' @examples
#' \dontrun{
#' install_clbart("~/clbart")
#' }
#' @export
install_clbart <- function(source = NULL, python = NULL) {
  wanted <- requirement(if (is.null(source)) own_repository() else source)
  python <- find_python(python)
  environment <- own_environment()
  step <- function(program, ...) {
    done <- processx::run(
      program, c(...),
      error_on_status = FALSE, stderr_to_stdout = TRUE, env = python_environment()
    )
    if (done$status != 0) {
      said <- utils::tail(strsplit(done$stdout, "\n")[[1]], 10)
      fail("clbart could not be installed. Python said:\n", paste(said, collapse = "\n"))
    }
  }
  message("Installing clbart into ", environment, ". This takes a few minutes.")
  step(python, "-m", "venv", "--clear", environment)
  step(program_in(environment, "python"), "-m", "pip", "install", "--quiet", wanted)
  invisible(program_in(environment, "clbart"))
}
