# Writes the made-up tables, and what R's lm gives for each line of formulas.txt.
# Run in this folder, in a UTF-8 locale: Rscript make_fixtures.R
library(splines)
set.seed(1)

make_table <- function(n, stretch) {
  number <- function(values) round(values, 3)
  table <- data.frame(
    id = seq_len(n),
    x = number(runif(n, 1 / stretch, 4.5 * stretch)),
    z = number(rnorm(n, sd = stretch)),
    w = number(rexp(n) + 0.1),
    t = number(runif(n, 1, 9)),
    k = sample(rep_len(0:5, n)),
    g = sample(rep_len(c("a", "b", "c"), n)),
    h = sample(rep_len(c("u", "V"), n)),
    b = sample(rep_len(c(TRUE, FALSE), n)),
    gappy = replace(number(rnorm(n)), seq(2, n, by = 7), NA)
  )
  awkward <- c("Solar.R", "body mass", "class", "lambda", "\u00b5g", "C", "I", "R", "Intercept")
  for (name in awkward) table[[name]] <- number(rnorm(n))
  table$y <- number(with(table, sin(x) + z * (g == "b") + rnorm(n)))
  table
}

train <- make_table(60, stretch = 1)
new <- make_table(10, stretch = 2)
stopifnot(min(new$x) < min(train$x), max(new$x) > max(train$x))
write.csv(train, "train.csv", row.names = FALSE)
write.csv(new, "new.csv", row.names = FALSE)

formulas <- readLines("formulas.txt", encoding = "UTF-8")
answers <- lapply(formulas, function(text) {
  fit <- lm(as.formula(text), train, na.action = na.exclude)
  c(fit$rank, fitted(fit), suppressWarnings(predict(fit, new)))
})
answers <- signif(do.call(rbind, answers), 12)
colnames(answers) <- c("rank", paste0("fitted", train$id), paste0("new", new$id))
write.csv(data.frame(formula = formulas, answers), "lm.csv", row.names = FALSE)
