# Where CLBART_COMMAND is set, as in CI, a command that does not work is a failure.
skip_without_clbart <- function() {
  if (!nzchar(Sys.getenv("CLBART_COMMAND"))) {
    tryCatch(find_clbart(), clbart_error = function(error) skip(conditionMessage(error)))
  }
}

settings_of <- function(study) {
  folder <- private_folder()
  jsonlite::read_json(write_study(study, folder))
}

# Synthetic visits in two areas. Only those with frailty "high" are affected by heat.
synthetic_visits <- function() {
  set.seed(1)
  days <- as.Date("2018-01-01") + 0:729
  weather <- data.frame(day = rep(days, 2), zip = rep(c("007", "010"), each = 730))
  weather$`mean temp` <- round(rnorm(1460, 20, 3), 1)
  weather$humidity <- round(runif(1460, 30, 90))
  levels <- c("low", "=mid", "010", "high")
  visits <- do.call(rbind, lapply(levels, function(level) {
    risk <- exp(0.15 * (level == "high") * weather$`mean temp`)
    cbind(weather[sample(1460, 400, TRUE, risk), c("day", "zip")], frailty = level)
  }))
  visits$frailty <- factor(visits$frailty, levels, ordered = TRUE)
  attr(visits$frailty, "label") <- "Frailty score"
  visits$smoker <- structure(sample(1:2, 1600, TRUE), labels = c(never = 1L, "d\u00e9j\u00e0" = 2L))
  visits$smoker[1:3] <- NA
  list(visits = visits, weather = weather)
}

synthetic_study <- function(moderators = ~ frailty + smoker, ...) {
  data <- synthetic_visits()
  study(
    case_crossover(data$visits, data$weather, date = "day", by = "zip"),
    exposure = list(heat = ~ I(`mean temp` / 5)), confounders = ~ splines::ns(humidity, 2),
    moderators = moderators, title = "Costs in ${dollars}", synthetic = TRUE,
    model = list(trees = 5), ...
  )
}
