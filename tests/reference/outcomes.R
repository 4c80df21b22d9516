# Writes outcomes.json: R's glm, glm.nb, coxph, cox.zph, survfit, svyglm and svycoxph.
# Run it from the project's root. tests/reference/outcomes.py makes the same tables.
suppressMessages({library(MASS); library(survival); library(survey); library(jsonlite)})

nhanes <- subset(read.csv("data/nhanes.csv"), !is.na(bmi))
nhanes <- transform(nhanes, obese = as.numeric(bmi >= 30), stratum = id %% 15,
                    psu = id %/% 15 %% 3, count = round(mbzp / 5), visits = 1 + id %% 4)
nhanes$hits <- pmin(nhanes$count, nhanes$visits)
visits <- read.csv("data/pbcseq.csv")
first <- transform(subset(visits, day == 0), year = ceiling(futime / 365),
                   w = 1 + id %% 3, centre = id %% 20, block = id %% 2)
visits$stop <- with(visits, ave(day, id, FUN = function(d) c(d[-1], NA)))
visits <- transform(visits, died = dead * is.na(stop), stop = ifelse(is.na(stop), futime, stop))

described <- function(fit, ...) {
  list(params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))), ...)
}
likelihood <- function(fit, ...) described(fit, llf = as.numeric(logLik(fit)), aic = AIC(fit), ...)
tight <- glm.control(epsilon = 1e-13, maxit = 200)
ordinary <- function(formula, family, w = 1) {
  fit <- glm(formula, family, transform(nhanes, prior = w), weights = prior, control = tight)
  likelihood(fit, deviance = deviance(fit), fitted = unname(fitted(fit)[1:3]))
}
hazards <- function(fit, ...) likelihood(fit, zph = unname(cox.zph(fit)$table[, "chisq"]),
                                         resid = unname(resid(fit)[1:3]), ...)
curves <- function(fit, rows, times) {
  lapply(rows, function(i) summary(survfit(fit, first[i, ]), times = times)$surv)
}
design <- function(...) svydesign(data = nhanes, weights = ~weight, nest = TRUE, ...)
surveyed <- function(formula, family, ...) {
  described(svyglm(formula, design(...), family = family, control = tight))
}

binary <- obese ~ log(mehp) + age + sex
nb <- glm.nb(count ~ age + sex + offset(log(creatinine)), nhanes, control = tight)
nb_weighted <- glm.nb(count ~ age + sex, nhanes, weights = visits, control = tight)
efron <- coxph(Surv(year, dead) ~ logbili + age + cut(albumin, c(0, 3, 3.5, 9)), first)
breslow <- update(efron, ties = "breslow")
layered <- coxph(Surv(year, dead) ~ logbili + age + strata(hepato), first)

write_json(list(
  glm = list(
    logit = ordinary(binary, binomial()),
    probit = ordinary(binary, binomial("probit")),
    cloglog = ordinary(binary, binomial("cloglog")),
    cbind = ordinary(cbind(hits, visits - hits) ~ age + sex, binomial()),
    poisson = ordinary(count ~ age + sex + offset(log(creatinine)), poisson()),
    weighted_poisson = ordinary(count ~ age + sex, poisson(), nhanes$visits),
    gaussian = ordinary(bmi ~ age * sex, gaussian(), nhanes$visits),
    gaussian_log = ordinary(bmi ~ age + sex, gaussian("log")),
    nb = likelihood(nb, alpha = 1 / nb$theta, deviance = deviance(nb)),
    nb_weighted = likelihood(nb_weighted, alpha = 1 / nb_weighted$theta),
    survey = surveyed(binary, quasibinomial(), ids = ~1),
    strata = surveyed(binary, quasibinomial(), ids = ~1, strata = ~stratum),
    clusters = surveyed(binary, quasibinomial(), ids = ~psu, strata = ~stratum),
    survey_poisson = surveyed(count ~ age + sex, quasipoisson(), ids = ~psu, strata = ~stratum),
    survey_gaussian = surveyed(bmi ~ age + sex, gaussian(), ids = ~stratum)
  ),
  cox = list(
    efron = hazards(efron, survival = curves(efron, 1:3, c(2, 5, 10))),
    breslow = hazards(breslow, survival = curves(breslow, 1:3, c(2, 5, 10))),
    strata = hazards(layered, survival = curves(layered, 1:3, c(2, 5, 10))),
    offset = hazards(coxph(Surv(futime, status == 2) ~ age + offset(logbili), first)),
    entry = hazards(coxph(Surv(day, stop, died) ~ logbili + albumin + strata(female), visits)),
    survey = described(svycoxph(Surv(year, dead) ~ logbili + age,
      svydesign(ids = ~centre, strata = ~block, weights = ~w, data = first)))
  )
), "tests/reference/outcomes.json", digits = 10, auto_unbox = TRUE)
