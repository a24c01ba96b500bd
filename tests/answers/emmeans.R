# Writes emmeans.csv. Run from this folder: Rscript emmeans.R
suppressMessages({library(emmeans); library(survey)})
set.seed(1)
model <- svyglm(weight ~ feed, svydesign(~1, weights = ~1, data = chickwts))
grid <- emmeans(model, "feed", data = chickwts, df = model$df.residual)
rows <- list()
for (pairs in c("first", "all")) for (adjust in c("none", "holm", "bonferroni", "mvt")) {
  for (side in c("=", "<", ">")) {
    method <- if (pairs == "first") "trt.vs.ctrl" else "revpairwise"
    found <- summary(contrast(grid, method), infer = TRUE, adjust = adjust, side = side)
    rows[[length(rows) + 1]] <- data.frame(
      pairs, adjust, side, feed = sub(" - ", " vs ", found$contrast),
      signif(found[c("estimate", "SE", "df", "lower.CL", "upper.CL", "p.value")], 8)
    )
  }
}
write.csv(do.call(rbind, rows), "emmeans.csv", row.names = FALSE, quote = FALSE)
