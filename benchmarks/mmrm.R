# For each trial in a file: the last visit's effect of the drug under R's mmrm.
suppressMessages(library(mmrm))
arguments <- commandArgs(TRUE)
all <- read.csv(arguments[1])
formula <- as.formula(paste(arguments[2], "+ us(visit | id)"))
fits <- lapply(split(all, all$trial), function(data) {
  data <- transform(data, visit = factor(visit), id = factor(id), site = factor(site))
  fit <- try(mmrm(formula, data[!is.na(data$y), ]), silent = TRUE)
  if (inherits(fit, "try-error")) return(rep(NA, 3))
  summary(fit)$coefficients["visit4:drug", 1:3]
})
write.csv(do.call(rbind, fits), arguments[3], row.names = FALSE)
