# Writes pql.json and pql_counts.csv. Run from the top of the repository:
# Rscript tests/reference/pql.R
library(MASS)
library(nlme)

pbc <- subset(read.csv("data/pbcseq.csv"), !is.na(hepato))
set.seed(1)
d <- data.frame(id = rep(1:40, each = 8), x = round(rnorm(320), 3),
                days = sample(5:30, 320, TRUE))
eta <- -1.5 + rnorm(40, 0, 0.6)[d$id] + (0.5 + rnorm(40, 0, 0.3)[d$id]) * d$x
d$events <- rpois(320, d$days * exp(eta))
d$successes <- rbinom(320, d$days, plogis(eta))
write.csv(d, "tests/reference/pql_counts.csv", row.names = FALSE)

exact <- lmeControl(sigma = 1, msTol = 1e-12, tolerance = 1e-10, msMaxIter = 500)
keep <- function(fit) list(
  params = unname(fixef(fit)), cov_re = unname(unclass(getVarCov(fit))[, ]),
  first_effects = unname(ranef(fit)[1:5, 1]))
fits <- list(
  intercept = glmmPQL(hepato ~ logbili + years, ~ 1 | id, binomial, pbc,
                      control = exact, verbose = FALSE),
  slope = glmmPQL(hepato ~ logbili + years, ~ years | id, binomial, pbc,
                  control = exact, niter = 50, verbose = FALSE),
  probit = glmmPQL(hepato ~ logbili + years, ~ 1 | id, binomial("probit"), pbc,
                   control = exact, verbose = FALSE),
  counts = glmmPQL(events ~ x + offset(log(days)), ~ x | id, poisson, d,
                   control = exact, verbose = FALSE),
  diagonal = glmmPQL(events ~ x + offset(log(days)), list(id = pdDiag(~ x)), poisson, d,
                     control = exact, verbose = FALSE),
  trials = glmmPQL(cbind(successes, days - successes) ~ x, ~ 1 | id, binomial, d,
                   control = exact, verbose = FALSE))

# The calibration of me(weight, time = week) for pigs weighed in weeks 2 to 5: a quadratic.
pigs <- subset(read.csv("data/dietox.csv"), week %in% 2:5 & !is.na(feed))
curve <- lme4::lmer(weight ~ poly(week, 2) + (poly(week, 2) | id), pigs, REML = FALSE,
                    control = lme4::lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
jsonlite::write_json(
  c(lapply(fits, keep), list(trajectory = unname(fitted(curve))[1:40])),
  "tests/reference/pql.json", digits = 8, auto_unbox = TRUE)
