# Fits a CJS model with marked to each file in turn, with standard errors, and prints the results as JSON.
# Rscript marked.R PHI P ENGINE METHOD FILE...      as in: '~time' '~1' fortran nlminb dipper.csv
arguments <- commandArgs(trailingOnly = TRUE)
formulas <- list(Phi = as.formula(arguments[1]), p = as.formula(arguments[2]))
tmb <- arguments[3] == "tmb"
suppressPackageStartupMessages(library(marked))

# A parameter at each of its times, and at the mean weight, by the delta method. Nothing, if it has other terms.
real_values <- function(results, name, times, data) {
  if (!all(all.vars(formulas[[name]]) %in% c("time", "weight"))) return(character())
  cells <- data.frame(time = factor(times), weight = if (is.null(data$weight)) 0 else mean(data$weight))
  design <- model.matrix(formulas[[name]], cells)[, names(results$beta[[name]]), drop = FALSE]
  own <- rep(names(results$beta), lengths(results$beta)) == name
  estimate <- plogis(drop(design %*% results$beta[[name]]))
  se <- estimate * (1 - estimate) * sqrt(abs(rowSums(design %*% results$beta.vcv[own, own] * design)))
  label <- if ("time" %in% all.vars(formulas[[name]])) sprintf("%s[%d]", tolower(name), times) else tolower(name)
  unique(sprintf('"%s": [%.10g, %.10g]', label, estimate, se))
}

for (file in arguments[-(1:4)]) {
  data <- read.csv(file, colClasses = c(ch = "character"))
  began <- Sys.time()
  capture.output(fit <- suppressMessages(crm(
    data,
    model.parameters = lapply(formulas, function(formula) list(formula = formula)),
    hessian = TRUE, use.tmb = tmb, method = arguments[4]
  )))
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  last <- nchar(data$ch[1])
  values <- c(real_values(fit$results, "Phi", 1:(last - 1), data), real_values(fit$results, "p", 2:last, data))
  cat(sprintf(
    '{"seconds": %.6f, "neg2lnl": %.8f, "estimates": {%s}}\n',
    seconds, fit$results$neg2lnl, paste(values, collapse = ", ")
  ))
}
