# Write the reference values of test_marginal.py. Run from this folder.
suppressMessages({library(lmerTest); library(emmeans); library(splines)})
emm_options(msg.interaction = FALSE, msg.nesting = FALSE)
set.seed(1)

# The same columns are added in test_marginal.py.
read <- function(name) {
  data <- read.csv(paste0("data/", name, ".csv"))
  if (!"h" %in% names(data)) return(data)
  transform(data, late = z > 2.5, treated = 1 * (c == "v"), region = ifelse(h <= 2, "north", "south"))
}

reference <- function(name, formula, factors, by = NULL, at = NULL, reference = NULL,
                      adjust = "tukey", level = 0.95, df = "satterthwaite") {
  control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
  data <- read(name)
  fit <- suppressMessages(do.call(lmer, list(as.formula(formula), data, control = control)))
  grid <- suppressMessages(emmeans(fit, factors, by = by, at = as.list(at), lmer.df = df,
                                   data = data[rownames(fit@frame), ]))
  means <- as.data.frame(confint(grid, level = level))
  if (is.null(reference)) {
    pairs <- contrast(grid, "pairwise", adjust = adjust)
  } else {
    control <- match(reference, levels(grid)[[factors]])
    pairs <- contrast(grid, "trt.vs.ctrl", ref = control, adjust = sub("tukey", "mvt", adjust))
  }
  labels <- means[seq_len(ncol(means) - 5)]
  list(
    data = name, formula = formula, factors = I(factors), by = by, at = at, reference = reference,
    adjust = adjust, level = level, df = df, cells = lapply(labels, function(x) I(as.character(x))),
    means = unname(as.matrix(means[-seq_along(labels)])),
    differences = unname(as.matrix(rev(rev(summary(pairs, infer = TRUE, level = level))[1:7])))
  )
}

oats <- "yield ~ Variety * factor(nitro) + (1 | Block/Variety)"
crossed <- "y ~ a * b + x + (1 | g) + (1 | g:a)"
empty <- "y ~ a * b + x + (1 | g)"
shapes <- "y ~ a * log(z) + ns(x, 3) + offset(log(w)) + (1 | h)"
steps <- "y ~ a * I(z > 2) + b * late + b * treated + (1 | g)"
nested <- "y ~ region/factor(h) + a + (1 | g)"
cases <- list(
  reference("oats", oats, "nitro"),
  reference("oats", oats, "Variety", by = "nitro", at = list(nitro = c(0.6, 0)), level = 0.9),
  reference("oats", oats, "nitro", reference = 0.2, adjust = "dunnettx"),
  reference("uneven", crossed, "a", by = "b"),
  reference("uneven", crossed, c("b", "a"), at = list(a = c("a", "c")), adjust = "holm"),
  reference("uneven", crossed, "a", at = list(x = 3, b = c("p", "r")), adjust = "bonferroni"),
  reference("uneven", crossed, "b", adjust = "none"),
  reference("uneven", crossed, "b", by = "a", reference = "q"),
  reference("uneven", crossed, "a", reference = "c", adjust = "holm"),
  reference("uneven", crossed, "b", by = "a", df = "kenward-roger"),
  reference("uneven", shapes, "a"),
  reference("uneven", shapes, "a", at = list(z = c(1, 4))),
  reference("uneven", shapes, "x", by = "z", at = list(x = c(-1, 0, 5), z = c(1, 2))),
  reference("uneven", steps, "a"),
  reference("uneven", steps, "b", by = "late"),
  reference("uneven", steps, "z", at = list(z = c(1, 3), treated = 0.25)),
  reference("uneven", nested, "region"),
  reference("uneven", nested, "a"),
  reference("uneven", nested, "h", by = "region"),
  reference("uneven", "y ~ region + factor(h) + a + (1 | g)", "a"),
  reference("empty_cell", "y ~ a/b + (1 | g)", "a"),
  reference("empty_cell", empty, "a"),
  reference("empty_cell", empty, "b", by = "a", adjust = "holm"),
  reference("empty_cell", empty, "a", at = list(b = c("p", "r")))
)
lines <- sapply(cases, jsonlite::toJSON, auto_unbox = TRUE, digits = I(7), null = "null", na = "null")
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "data/emmeans_values.json")
