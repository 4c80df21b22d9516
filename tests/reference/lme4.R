# Writes lme4.json and the lme4_*.csv tables. Run from this folder, with
# CALME_PAPER_DATA set: Rscript lme4.R
#
# sleepstudy (Belenky et al. 2003) and Dyestuff2 (Box and Tiao 1973) come from the
# lme4 package (GPL >= 2). The other two tables are simulated here.
suppressMessages({library(lme4); library(jsonlite)})
quiet <- lmerControl(check.conv.singular = "ignore", calc.derivs = FALSE)

describe <- function(formula, data, reml = TRUE, effects = FALSE) {
  fit <- suppressWarnings(lmer(formula, data, REML = reml, control = quiet))
  out <- list(
    params = I(unname(fixef(fit))), bse = I(unname(sqrt(diag(as.matrix(vcov(fit)))))),
    cov_re = unname(as.matrix(Matrix::bdiag(VarCorr(fit)))), scale = sigma(fit)^2,
    llf = as.numeric(logLik(fit)), singular = isSingular(fit)
  )
  if (effects) {
    out$effects <- unname(as.matrix(ranef(fit)[[1]]))
    out$fitted <- unname(fitted(fit))
  }
  out
}

simulate_subjects <- function(n, sd_intercept, sd_slope, missing) {
  d <- expand.grid(visit = 1:6, id = 1:n)
  d$w <- round(d$visit / 7, 2)
  d$x <- round(rnorm(nrow(d), 1.5 * (d$w + 1)^2), 2)
  b0 <- rnorm(n)
  b1 <- 0.5 * b0 + sqrt(0.75) * rnorm(n)
  d$y <- round(1.5 + sd_intercept * b0[d$id] + (2 + sd_slope * b1[d$id]) * d$x +
    0.75 * d$w + rnorm(nrow(d), sd = 0.5), 2)
  d[runif(nrow(d)) > missing, ]
}

set.seed(1)
# Small bins, from no subject effects at all to large ones.
bins <- do.call(rbind, lapply(1:300, function(k) {
  d <- simulate_subjects(sample(5:12, 1), sample(c(0, 0.2, 0.75, 3), 1),
                         sample(c(0, 0.1, 1), 1), sample(c(0.2, 0.4), 1))
  cbind(bin = k, d[c("id", "x", "w", "y")])
}))
distorted <- simulate_subjects(90, 0.75, 1, 0.2)
distorted$u <- round(runif(90, 2, 6), 2)[distorted$id]
distorted$y <- round(distorted$y * with(distorted, u * (u / 4 + 3)) / (49 / 3), 3)
distorted$x <- round(distorted$x * (3 * distorted$u - 1)^2 / 133, 3)
edges <- c(2, 3, 4, 5, 6)

dietox <- read.csv("../../data/dietox.csv")
calcium <- read.csv(file.path(Sys.getenv("CALME_PAPER_DATA"), "calcium.csv"))
slope <- y ~ x + w + (x | id)
write_json(list(
  version = as.character(packageVersion("lme4")),
  sleepstudy = describe(Reaction ~ Days + (Days | Subject), sleepstudy, effects = TRUE),
  sleepstudy_ml = describe(Reaction ~ Days + (Days | Subject), sleepstudy, FALSE),
  sleepstudy_diagonal = describe(Reaction ~ Days + (Days || Subject), sleepstudy),
  sleepstudy_slope = describe(Reaction ~ Days + (0 + Days | Subject), sleepstudy),
  dyestuff2 = describe(Yield ~ 1 + (1 | Batch), Dyestuff2),
  dietox = describe(weight ~ week + I(week^2 / 10) + (week + I(week^2 / 10) | id), dietox),
  calcium = describe(absorption ~ intake + age + (intake | id), calcium),
  bins = unname(lapply(split(bins, bins$bin), function(d) describe(slope, d))),
  edges = edges,
  distorted = unname(lapply(
    split(distorted, findInterval(distorted$u, edges, rightmost.closed = TRUE)),
    function(d) describe(slope, d, effects = TRUE)
  ))
), "lme4.json", auto_unbox = TRUE, digits = I(10))

tables <- list(sleepstudy = sleepstudy, dyestuff2 = Dyestuff2, bins = bins, distorted = distorted)
for (name in names(tables)) {
  write.csv(tables[[name]], paste0("lme4_", name, ".csv"), row.names = FALSE, quote = FALSE)
}
