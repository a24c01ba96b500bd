# Pools 20 imputations of each file listed in jobs.csv, and writes the estimates beside it.
suppressMessages(library(mice))
jobs <- read.csv(commandArgs(TRUE)[1])
for (i in seq_len(nrow(jobs))) {
  data <- read.csv(jobs$file[i], stringsAsFactors = TRUE, na.strings = "")
  start <- proc.time()[["user.self"]]
  filled <- mice(data, m = 20, printFlag = FALSE, seed = i)
  fits <- lapply(complete(filled, "all"), function(one) glm(jobs$formula[i], jobs$family[i], one))
  pooled <- summary(pool(fits), conf.int = TRUE)
  pooled$seconds <- proc.time()[["user.self"]] - start
  write.csv(pooled, paste0(jobs$file[i], ".pooled"), row.names = FALSE)
}
