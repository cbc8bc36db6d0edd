# Runs one chain for a given time, writes its draws as CSV, and prints the seconds that each stage took as JSON.
# Rscript jags.R MODEL INPUT SEED BURN_IN_SECONDS SAMPLING_SECONDS OUTPUT
# INPUT is R code that sets `data`, `inits` and `monitors`.
arguments <- commandArgs(trailingOnly = TRUE)
suppressPackageStartupMessages(library(rjags))
source(arguments[2])
burn_in <- as.numeric(arguments[4])
now <- function() proc.time()[["elapsed"]]

# Calls `step` until the time is up. Gives what each call gave.
for_seconds <- function(seconds, step) {
  end <- now() + seconds
  results <- list()
  while (now() < end) results[[length(results) + 1]] <- step()
  results
}

inits <- c(inits, .RNG.name = "base::Mersenne-Twister", .RNG.seed = as.integer(arguments[3]))
model <- jags.model(arguments[1], data, inits, n.adapt = 0, quiet = TRUE)
compiled <- now()
invisible(for_seconds(burn_in, function() adapt(model, 10, progress.bar = "none")))
invisible(adapt(model, 0, end.adaptation = TRUE))
burnt <- now()
blocks <- for_seconds(as.numeric(arguments[5]), function() {
  coda.samples(model, monitors, 25, progress.bar = "none")[[1]]
})
sampled <- now()
write.csv(do.call(rbind, blocks), arguments[6], row.names = FALSE)
cat(sprintf('{"compile": %.3f, "burn_in": %.3f, "sampling": %.3f}\n', compiled, burnt - compiled, sampled - burnt))
