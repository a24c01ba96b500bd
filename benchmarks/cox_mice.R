# Pools a Cox fit over 20 imputations of each file, as White and Royston (2009) advise.
suppressMessages({library(mice); library(survival)})
for (file in commandArgs(TRUE)[-1]) {
  data <- read.csv(file)
  data$hazard <- nelsonaalen(data, time, event)
  uses <- make.predictorMatrix(data)
  uses[, "time"] <- 0
  filled <- mice(data, m = 20, predictorMatrix = uses, printFlag = FALSE, seed = 1)
  fits <- lapply(complete(filled, "all"), function(one) coxph(as.formula(commandArgs(TRUE)[1]), one))
  write.csv(summary(pool(fits), conf.int = TRUE), paste0(file, ".pooled"), row.names = FALSE)
}
