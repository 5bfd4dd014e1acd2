# Write R's model matrices for test_formula.py. Run from this folder.
library(splines)
data <- na.omit(read.csv("data/uneven.csv"))
data <- transform(data, late = z > 2.5, old = x > 1, big = h * 1e11, large = round(z * 100) * 1e8)

reference <- function(terms) {
  frame <- model.frame(as.formula(paste("y ~", terms)), data)
  X <- model.matrix(terms(frame), frame)
  # Rows to predict, of which the first is beyond the range of z. The others supply the levels.
  new <- transform(data[c(9, 30), ], z = c(if (grepl("bs", terms)) 1.5 else 5, 2))
  new <- suppressWarnings(model.frame(terms(frame), rbind(new, data)))
  new <- model.matrix(terms(frame), new)[1:2, ]
  list(terms = terms, names = I(colnames(X)), rows = unname(X[c(1, 2, 3, 100), ]), new = unname(new))
}

cases <- lapply(c(
  "log(z) + log(z, 3) + log(h, base = 2) + log10(z) + log2(z) + exp(x) + sqrt(h) + abs(x) + round(z, 1)",
  "scale(x) + scale(z, center = FALSE) + scale(w, scale = FALSE) + scale(h, center = 2, scale = 4)",
  "poly(z, 3) + poly(h, 1) + poly(x, 2, raw = TRUE)",
  "bs(z, df = 5) + bs(x, knots = c(2, 0), degree = 2)",
  "0 + bs(z, df = 5, intercept = TRUE)",
  "bs(x, df = 5, Boundary.knots = c(-1, 3))",
  "ns(z, 3) + ns(x, df = 1) + ns(h, knots = c(6, 3))",
  "0 + ns(z, df = 4, intercept = TRUE, Boundary.knots = c(1.5, 3.5))",
  "relevel(factor(a), 'b') + relevel(factor(h), ref = 3) + factor(b, levels = c('r', 'q', 'p'))",
  "as.factor(h) + factor(w > 1) + factor(round(x/4) * 0.5) + factor(a, c('c', 'a', 'b'))",
  "C(factor(a), contr.sum) + C(factor(b), contr.helmert) + C(factor(h), contr.poly) + C(factor(c), contr.SAS)",
  "ifelse(x > 1, z, 0) + ifelse(late, 'yes', 'no') + ifelse(a == 'b', TRUE, FALSE)",
  "I(late + old) + I(late - old) + I(-late) + I(late * old) + exp(late) + I(late == TRUE)",
  "big:large + I(h^25) + I(h^-1) + I(big * large)",
  "I(z > 2):x + I(x > 1) * a",
  "0 + I(z > 2) + late",
  "I(x > 1 & late) + I(h == 1 | z < 2 & !old) + I((late & old) == FALSE) + I(!x > 1)",
  "x + a + b + b:a + a/c"
), reference)
lines <- sapply(cases, jsonlite::toJSON, auto_unbox = TRUE, digits = I(11))
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "data/model_matrices.json")
