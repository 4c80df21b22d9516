# Writes lme4_tests.json: lmerTest's degrees of freedom, and lme4's fits with weights and
# offsets. Run from this folder, after lme4.R: Rscript lme4_tests.R
suppressMessages({library(lmerTest); library(jsonlite)})
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10),
                     check.conv.singular = "ignore")

sleep <- read.csv("lme4_sleepstudy.csv")
bins <- read.csv("lme4_bins.csv")
tables <- list(
  sleep = sleep,
  uneven = sleep[sleep$Days <= sleep$Subject %% 9, ],
  dyestuff2 = read.csv("lme4_dyestuff2.csv"),
  dietox = read.csv("../../data/dietox.csv"),
  farms = read.csv("../../data/ricefarms.csv")
)

describe <- function(formula, data, reml = TRUE, weights = NULL) {
  data$.w <- if (is.null(weights)) 1 else c(eval(str2lang(weights), data))
  fit <- lmer(as.formula(formula), data, REML = reml, weights = .w, control = exact)
  table <- coef(summary(fit))
  list(
    params = I(unname(table[, 1])), bse = I(unname(table[, 2])), df = I(unname(table[, 3])),
    df_of_sum = contest1D(fit, rep(1, nrow(table)))$df, p = I(unname(table[, 5])),
    llf = as.numeric(logLik(fit)), aic = AIC(fit), bic = BIC(fit), scale = sigma(fit)^2,
    fitted = head(unname(fitted(fit)), 12)
  )
}
case <- function(table, formula, reml = TRUE, weights = NULL) {
  c(list(table = table, formula = formula, reml = reml, weights = weights),
    describe(formula, tables[[table]], reml, weights))
}

write_json(list(
  version = as.character(packageVersion("lmerTest")),
  cases = list(
    balanced = case("sleep", "Reaction ~ Days + (Days | Subject)"),
    intercepts = case("sleep", "Reaction ~ Days + (1 | Subject)"),
    uneven = case("uneven", "Reaction ~ Days + (Days | Subject)"),
    uneven_ml = case("uneven", "Reaction ~ Days + (Days | Subject)", FALSE),
    diagonal = case("uneven", "Reaction ~ Days + (Days || Subject)"),
    boundary = case("dyestuff2", "Yield ~ 1 + (1 | Batch)"),
    three_effects = case("dietox", "weight ~ start + week + I(week^2 / 10) + (week + I(week^2 / 10) | id)"),
    weights = case("uneven", "Reaction ~ Days + (Days | Subject)", weights = "I(1 / (1 + Days))"),
    weights_ml = case("farms", "output ~ labor + urea + (1 | id)", FALSE, "I(1 / size)"),
    offset = case("dietox", "weight ~ week + offset(start) + (week | id)", weights = "I(1 / week)")
  ),
  bins = unname(lapply(split(bins, bins$bin)[1:60], function(d) {
    describe("y ~ x + w + (x | id)", d)[c("df", "llf")]
  }))
), "lme4_tests.json", auto_unbox = TRUE, digits = I(8), null = "null")
