# Writes trial.csv, a simulated trial, and what R's survival package makes of it. Run it here.
library(survival)
set.seed(1)
n <- 240
trial <- data.frame(
  arm = sample(c("a", "b", "c"), n, TRUE), age = round(rnorm(n, 60, 9)), x = round(rnorm(n), 2),
  site = rep(1:4, each = n / 4), ward = rep(1:30, each = n / 30), w = round(runif(n, 0.5, 3), 1)
)
hazard <- with(trial, 0.04 * exp(0.03 * (age - 60) + 0.5 * x - 0.6 * (arm == "b") + 0.2 * site))
ends <- cbind(ceiling(rexp(n, hazard)), ceiling(runif(n, 0, 45)))  # Whole months, so many ties.
trial$time <- pmin(ends[, 1], ends[, 2])
trial$event <- as.integer(ends[, 1] <= ends[, 2])
write.csv(trial, "trial.csv", row.names = FALSE)

plain <- Surv(time, event) ~ arm + age + x
layered <- Surv(time, event) ~ arm + age + x + strata(site)
fits <- list(
  ties = coxph(plain, trial, robust = TRUE),
  strata = coxph(layered, trial, robust = TRUE),
  weights = coxph(plain, trial, weights = w, robust = TRUE),
  clusters = coxph(plain, trial, cluster = ward),
  all = coxph(layered, trial, weights = w, cluster = ward)
)
rows <- lapply(names(fits), function(name) {
  data.frame(case = name, estimate = coef(fits[[name]]), robust = sqrt(diag(vcov(fits[[name]]))))
})
write.csv(do.call(rbind, rows), "coxph.csv", row.names = FALSE)
write.csv(cox.zph(coxph(layered, trial))$table, "zph.csv")

curves <- survfit(Surv(time, event) ~ arm, trial)
weighted <- survfit(Surv(time, event) ~ arm, trial, weights = w, robust = TRUE)
steps <- with(summary(curves), data.frame(time, n.risk, n.event, surv, std.err, lower, upper))
steps[c("weighted", "weighted.err")] <- summary(weighted)[c("surv", "std.err")]
write.csv(steps, "survfit.csv", row.names = FALSE)
means <- data.frame(summary(curves, rmean = 20)$table)
means$log.rank <- survdiff(Surv(time, event) ~ arm, trial)$chisq
write.csv(means, "survfit_table.csv", row.names = FALSE)
