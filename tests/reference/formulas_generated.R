# Random formulas and what R's lm() makes of them, for test_against_r.py. Run it in this folder.
library(splines)
set.seed(16)
FORMULAS <- 4000
ROWS <- 240  # and three more to predict

# ---- A table with a column of every type. The test gives each its type in pandas.
size <- ROWS + 3
some <- function(values) sample(values, size, replace = TRUE)
gaps <- function(values) replace(values, sample(6:ROWS, 8), NA)
table <- data.frame(
  y = round(rnorm(size, 10), 3),
  x = round(runif(size, 1, 9), 3),
  z = round(rnorm(size), 3),
  a1c = round(rnorm(size, 5.7, 0.5), 1),
  k = some(1:4),
  n = gaps(rpois(size, 20)),
  w.kg = gaps(round(rlnorm(size, 4, 0.2), 1)),
  `dose (mg)` = some(c(0.1, 0.25, 0.5)),
  b = some(c(TRUE, FALSE)),
  m = gaps(some(c(TRUE, FALSE))),
  g = some(c("a", "b", "c")),
  h = gaps(some(c("q", "p"))),
  o = some(c("low", "mid", "high")),
  check.names = FALSE
)
table$x[size] <- 9.5  # beyond the boundary knots
write.csv(table, "formulas_table.csv", row.names = FALSE, quote = FALSE)
table$h <- factor(table$h, c("q", "unused", "p"))
table$o <- ordered(table$o, c("none", "low", "mid", "high"))

# ---- The grammar. Each column has its own spellings, and # is a continuous column.
curves <- c(
  "#", "#", "#", "#", "#", "#", "I(#^2)", "scale(#)", "I(# - mean(#, na.rm=TRUE))", "abs(# - median(#))",
  "poly(#, 2)", "poly(#, degree=3)", "poly(#, 2, raw=TRUE)", "ns(#)", "ns(#, 2)", "ns(#, df=3)",
  "ns(#, knots=quantile(#, c(0.3, 0.6)))", "ns(#, 3, intercept=TRUE)", "bs(#)", "bs(#, df=4)",
  "bs(#, degree=1, knots=median(#))", "bs(#, df=4, degree=2, intercept=TRUE)",
  "I(# > median(#))", "cut(#, 2)", "pmax(# - mean(#), 0)", "ifelse(b, #, 0)",
  "cut(#, quantile(#, 0:3/3), include.lowest=TRUE)"
)
on <- function(column) gsub("#", column, curves, fixed = TRUE)
spellings <- list(
  c(on("x"), "log(x)", "I(1/x)", "I(2 * x %% 3)", "I(x %/% 3)", "I(x > 3 & x <= 7)",
    "cut(x, c(0, 3, 6, Inf))", "cut(x, c(10, 0, 5), labels=c('lo', 'hi'))",
    "ns(x, 3, Boundary.knots=c(2, 8))", "bs(x, 4, Boundary.knots=c(0, 10))",
    "cut(x, seq(0, 12, by=4), labels=FALSE)"),
  c(on("z"), "exp(z)", "I(-z^2)", "I(!z > 0)", "sign(z)", "ifelse(z > 1, '5', ifelse(z > 0, '2', '1'))"),
  c(on("w.kg"), "log(w.kg, 2)", "sqrt(w.kg)"),
  c("a1c", "a1c", "I(a1c >= 5.7)", "I(a1c > 5.3)", "I(a1c == 5.7 | a1c < 5.4)", "poly(a1c, 2)",
    "cut(a1c, c(0, 5.6, 5.9, 10))", "cut(a1c, c(0, 5.7, 10), right=FALSE)", "ns(a1c, 3)",
    "I(a1c %in% c(5.2, 5.7, 5.8, 6.1))", "bs(a1c, df=4)"),
  c("k", "k", "factor(k)", "as.factor(k)", "ordered(k)", "I(k %in% 2:3)", "I(1 + k %in% c(1, 4))", "poly(k, 3)",
    "factor(k, labels=c('u', 'v', 'v', 'w'))", "I(k %% 2 == 0)", "relevel(factor(k), ref='3')", "k^2"),
  c("n", "n", "log1p(n)", "I(n >= 20)", "ns(n, 2)", "pmin(n, 22)"),
  c("`dose (mg)`", "factor(`dose (mg)`)", "log(`dose (mg)`)", "I(`dose (mg)` == 0.1)"),
  c("b", "b", "b", "b", "I(!b)", "factor(b)", "as.numeric(b)", "exp(b)", "I(b + (z > 0))", "I(b == TRUE)"),
  c("m", "m", "m", "I(m & b)", "I(m * 2)", "ifelse(m, 'yes', 'no')"),
  c("g", "g", "g", "g", "I(g == 'a')", "I(g %in% c('a', 'c'))", "relevel(factor(g), 'b')",
    "factor(g, levels=c('c', 'a', 'b'))", "C(factor(g), contr.sum)", "C(factor(g), helmert)",
    "I(ordered(g, levels=c('b', 'c', 'a')) > 'b')", "interaction(g, b)"),
  c("h", "h", "h", "I(h != 'p')", "relevel(h, ref='p')", "as.character(h)"),
  c("o", "o", "o", "I(o >= 'mid')", "I(o < 'high')", "I('low' < o)", "as.numeric(o)", "factor(o)")
)
one <- function(choices, ...) choices[[sample.int(length(choices), 1, ...)]]

terms_of <- function(variables, leaves) {
  if (leaves == 1) return(one(variables))
  left <- sample.int(leaves - 1, 1)
  sides <- c(terms_of(variables, left), terms_of(variables, leaves - left))
  sides <- ifelse(c(left, leaves - left) > 1 & runif(2) < 0.5, paste0("(", sides, ")"), sides)
  operator <- one(c(" + ", " - ", " * ", ":", " / "), prob = c(8, 1, 3, 4, 2))
  text <- paste0(sides[1], operator, sides[2])
  if (operator == " + " && runif(1) < 0.15) text <- paste0("(", text, ")^", one(2:3))
  if (runif(1) < 0.02) text <- sprintf(one(c("(%s - 1)", "(0 + %s)", "(1 + %s)")), text)
  text
}
random_formula <- function() {
  variables <- sapply(sample(spellings, one(2:4)), one)
  text <- terms_of(variables, one(1:5, prob = c(1, 4, 5, 4, 2)))
  intercept <- c("%s", "0 + %s", "%s - 1", "-1 + %s", "%s + 0", "1 + %s", "0 + %s + 1", "%s - 0")
  paste("y ~", sprintf(one(intercept, prob = c(40, 5, 3, 1, 1, 1, 0.3, 0.3)), text))
}

# ---- The fits. calme drops incomplete rows before it places knots, so R gets only the others.
every_level <- function(fit) {
  # The span with a column for every level in every term, which no choice of contrasts changes.
  frame <- model.frame(fit)
  columns <- lapply(frame, function(v) {
    if (is.numeric(v)) matrix(v, nrow(frame)) else outer(as.character(v), unique(as.character(v)), "==") + 0
  })
  cross <- function(a, b) a[, rep(seq_len(ncol(a)), ncol(b)), drop = FALSE] * b[, rep(seq_len(ncol(b)), each = ncol(a))]
  uses <- attr(terms(fit), "factors")
  blocks <- lapply(seq_along(labels(terms(fit))), function(j) Reduce(cross, columns[uses[, j] > 0]))
  lm.fit(do.call(cbind, c(if (attr(terms(fit), "intercept")) list(matrix(1, nrow(frame))), blocks)), frame$y)
}
short <- function(values) paste(signif(values, 8), collapse = " ")
outcome <- function(text) {
  formula <- as.formula(text)
  kept <- all.vars(reformulate(c("1", labels(terms(formula))), "y"))
  rows <- table[1:ROWS, ]
  rows <- rows[complete.cases(rows[kept]), ]
  for (unused in setdiff(c("n", "w.kg", "m", "h"), kept)) {
    rows[[unused]][is.na(rows[[unused]])] <- na.omit(rows[[unused]])[1]
  }
  fit <- lm(formula, rows)
  if (fit$rank > 80) stop("too many columns for these rows")
  whole <- if (fit$rank) every_level(fit) else fit
  # R would learn a summary, such as mean(x), again from the new rows.
  relearned <- grepl("mean|median|quantile|cut\\([^,]*, 2\\)|labels=c\\('u|as.numeric\\(o", text)
  new <- if (!relearned) tryCatch(predict(fit, table[ROWS + 1:3, ]), error = function(e) NULL)
  data.frame(
    formula = text, rank = fit$rank, aliased = sum(is.na(coef(fit))),
    rss = signif(deviance(fit), 10), fitted = short(fitted(fit)[1:5]), new = short(as.numeric(new)),
    every_level = if (whole$rank > fit$rank) paste(whole$rank, signif(sum(whole$residuals^2), 10)) else ""
  )
}
found <- list()
while (length(found) < FORMULAS) {
  text <- random_formula()
  found[[text]] <- tryCatch(suppressWarnings(outcome(text)), error = function(e) NULL)
}
write.table(do.call(rbind, found), "formulas_generated.tsv", sep = "\t", quote = FALSE, row.names = FALSE)
