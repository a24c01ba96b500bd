# Writes fits.csv. Run from this folder: Rscript make_fixtures.R
library(MASS); library(nnet); library(survey)
rows <- list()
keep <- function(name, estimate, error = NA) {
  rows[[name]] <<- data.frame(fit = name, term = names(estimate), estimate, std_error = error)
}
tight <- list(reltol = 1e-15, maxit = 5000)

students <- na.omit(MASS::survey[c("Exer", "Sex", "Pulse", "Age")])
students$Exer <- factor(students$Exer, c("None", "Some", "Freq"))
for (method in c("logistic", "probit", "cloglog")) {
  fit <- polr(Sat ~ Infl + Type + Cont, housing, Freq, method = method, control = tight)
  keep(paste("housing", method), c(coef(fit), fit$zeta))
  fit <- polr(Exer ~ Sex + Pulse + offset(Age / 50), students, method = method, control = tight)
  keep(paste("students", method), c(coef(fit), fit$zeta))
}

flat <- function(m) setNames(c(t(m)), paste0(rep(rownames(m), each = ncol(m)), ": ", colnames(m)))
fit <- multinom(Type ~ Infl + Sat + Cont, transform(housing, Sat = factor(Sat, ordered = FALSE)),
                Freq, reltol = 1e-15, maxit = 5000, trace = FALSE)
keep("housing multinomial", flat(coef(fit)))
fit <- multinom(relevel(Exer, "Some") ~ Sex + Pulse, students, reltol = 1e-15, maxit = 5000,
                trace = FALSE)
keep("students multinomial", flat(coef(fit)))

exact <- glm.control(epsilon = 1e-13, maxit = 200)
fit <- glm.nb(Days ~ Eth + Sex + Age + Lrn, quine, control = exact)
keep("quine log", c(coef(fit), alpha = 1 / fit$theta))
fit <- glm.nb(Days ~ Eth + Sex, quine, link = sqrt, control = exact)
keep("quine sqrt", c(coef(fit), alpha = 1 / fit$theta))
fit <- glm.nb(y ~ trt + lbase + offset(log(age)), epil, control = exact)
keep("epil", c(coef(fit), alpha = 1 / fit$theta))

olr <- function(name, formula, design, method = "logistic") {
  fit <- svyolr(formula, design, method = method, control = tight)
  keep(name, coef(fit), sqrt(diag(vcov(fit))))
}
seizures <- transform(epil, grade = cut(y, c(-1, 1, 4, 10, Inf), letters[1:4]), w = age)
design <- svydesign(~subject, strata = ~trt, weights = ~w, data = seizures)
olr("epil design", grade ~ lbase + V4, design)
olr("epil design probit", grade ~ lbase + V4, design, "probit")
write.csv(do.call(rbind, rows), "fits.csv", row.names = FALSE)
