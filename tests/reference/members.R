# Tests of terms, means, contrasts, criteria and intervals, for tests/core/results.
# Run from the repository's root: Rscript tests/reference/members.R
suppressPackageStartupMessages({
  library(lmerTest)
  library(emmeans)
  library(survival)
})
emm_options(lmer.df = "satterthwaite")
options(warn = -1)

# pbcseq's patients die, so its visits are unbalanced in every factor.
pbc <- read.csv("data/pbcseq.csv")
pbc$sex <- ifelse(pbc$female == 1, "f", "m")
pbc$fate <- c("alive", "transplant", "dead")[pbc$status + 1]
pbc$period <- c("a", "b", "c")[1 + (pbc$years > 1) + (pbc$years > 4)]
pbc$old <- pbc$age > 50
pbc$w <- 1 + pbc$id %% 3 + (pbc$day %% 2) / 2
few <- subset(pbc, id %% 4 == 1)
first <- subset(pbc, day == 0)
first$visits <- as.vector(table(pbc$id))

tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
mixed <- function(formula, data = few, ...) {
  do.call(lmer, list(as.formula(formula), data, control = tight, ...))
}
columns <- function(x) lapply(as.data.frame(x), function(v) if (is.factor(v)) paste(v) else v)

# Both kinds of table, under the same names.
tidy <- function(grid, ...) {
  x <- as.data.frame(summary(grid, infer = TRUE, ...))
  at <- match("SE", names(x))
  list(
    estimate = x[[at - 1]], std_error = x$SE, df = x$df, conf_low = x[[at + 2]],
    conf_high = x[[at + 3]], p_value = x$p.value
  )
}
criteria <- function(fit) list(llf = c(logLik(fit)), aic = AIC(fit), bic = BIC(fit))

type3 <- c(
  "albumin ~ period + (years | id)",
  "albumin ~ fate * period + age + (1 | id)",
  "albumin ~ fate * years + sex + (years | id)",
  "albumin ~ period * old * factor(trt) + (1 | id)",
  "albumin ~ period * sex * years + (1 | id)",
  "albumin ~ 0 + fate + period + (1 | id)",
  "albumin ~ period + fate:years + (1 | id)",
  "albumin ~ fate * poly(years, 2) + (1 | id)"
)
out <- list(type3 = sapply(type3, function(f) columns(anova(mixed(f))[3:6]), simplify = FALSE))

fit <- mixed("albumin ~ fate * period + sex + trt + log(age) + (1 | id)")
grid <- emmeans(fit, ~fate)
slopes <- mixed("albumin ~ fate * years + sex + (years | id)")
by_year <- emmeans(slopes, ~ fate | years, at = list(years = c(0, 5)))
out$mixed <- list(
  means = tidy(grid),
  cells = tidy(emmeans(fit, ~ period + fate)),
  proportional = tidy(emmeans(fit, ~fate, weights = "proportional")),
  by_year = tidy(by_year),
  pairs_by_year = tidy(pairs(by_year)),
  dunnett = tidy(contrast(grid, "trt.vs.ctrl", ref = 2))
)
for (how in c("tukey", "holm", "bonferroni", "sidak", "none")) {
  out$mixed[[how]] <- tidy(pairs(grid), adjust = how)
}

small <- mixed("albumin ~ years + (1 | id)")
large <- mixed("albumin ~ years + fate + (1 | id)")
sloped <- mixed("albumin ~ years + (years | id)")
out$nested <- list(
  fixed = columns(anova(small, large)),
  random = columns(anova(small, sloped, refit = FALSE))
)
out$criteria <- list(
  reml = criteria(large),
  ml = criteria(mixed("albumin ~ years + fate + (1 | id)", REML = FALSE)),
  weighted = criteria(mixed("albumin ~ years + fate + (1 | id)", weights = few$w))
)

linear <- function(...) {
  fit <- do.call(lm, list(albumin ~ fate * sex + log(bili), first, ...))
  new <- first[c(3, 40, 200), ]
  w <- if (is.null(weights(fit))) 1 else new$w
  c(criteria(fit), list(
    rsquared = summary(fit)$r.squared, rsquared_adj = summary(fit)$adj.r.squared,
    confidence = columns(predict(fit, new, interval = "confidence", level = 0.9)),
    prediction = columns(predict(fit, new, interval = "prediction", weights = w)),
    dfbeta = unname(dfbeta(fit)[1:5, "log(bili)"]),
    means = tidy(emmeans(fit, ~fate)),
    nested = columns(anova(update(fit, . ~ fate), update(fit, . ~ fate + sex), fit))
  ))
}
out$lm <- list(plain = linear(), weighted = linear(weights = first$w))

logistic <- glm(hepato ~ fate + sex + albumin, binomial, first)
counts <- glm(visits ~ fate * sex + age + offset(log(futime)), poisson, first)
hazards <- coxph(Surv(futime, dead) ~ factor(hepato) * sex + age, first)
link <- predict(counts, first[c(3, 40, 200), ], se.fit = TRUE)
out$glm <- list(
  link = tidy(emmeans(logistic, ~fate)),
  response = tidy(emmeans(logistic, ~fate), type = "response"),
  odds = tidy(pairs(emmeans(logistic, ~fate)), type = "response"),
  rates = tidy(emmeans(counts, ~fate, offset = log(365)), type = "response"),
  predicted = list(eta = unname(link$fit), se = unname(link$se.fit)),
  nested = columns(anova(update(logistic, . ~ . - fate), logistic, test = "LRT")),
  hazards = tidy(pairs(emmeans(hazards, ~ hepato | sex)), type = "response"),
  hazard_terms = columns(joint_tests(hazards))
)

laplace <- glmmTMB::glmmTMB(hepato ~ fate + years + (1 | id), few, binomial)
out$glmm <- tidy(emmeans(laplace, ~fate), type = "response")

# An empty cell: no visits in the last period for those who had a transplant.
gap <- subset(pbc, id <= 150 & !(fate == "transplant" & period == "c"))
holed <- suppressMessages(mixed("albumin ~ fate * period + sex + (1 | id)", gap))
out$empty_cell <- list(
  type3 = columns(suppressMessages(anova(holed))[3:6]),
  means = tidy(emmeans(holed, ~fate)),
  cells = tidy(emmeans(holed, ~ period + fate)),
  pairs = tidy(pairs(emmeans(holed, ~ fate | period)), adjust = "none"),
  sexes = tidy(pairs(emmeans(holed, ~sex)))
)

jsonlite::write_json(
  out, "tests/reference/members.json", digits = I(9), auto_unbox = TRUE, na = "null"
)
