# Writes gplmm.json, gplmm_cbpp.csv and gplmm_epil.csv. Run from the top of the repository:
# Rscript tests/reference/gplmm.R
# cbpp is from lme4 (Lesnoff et al. 2004), and epil from MASS (Thall and Vail 1990).
suppressMessages({library(lme4); library(glmmTMB); library(mgcv)})

cbpp <- transform(lme4::cbpp, period = paste0("p", period), w = 1 + as.integer(herd) %% 2)
epil <- with(MASS::epil, data.frame(
  id = subject, y, treated = as.integer(trt == "progabide"), lbase = round(lbase, 6),
  visit = period - 2.5, weeks = 1 + (subject + period) %% 3, w = 1 + subject %% 2))
write.csv(cbpp, "tests/reference/gplmm_cbpp.csv", row.names = FALSE)
write.csv(epil, "tests/reference/gplmm_epil.csv", row.names = FALSE)
indonesia <- read.csv("data/indonesia.csv")
pbc <- transform(read.csv("data/pbcseq.csv"), subject = factor(id), sex = factor(female))
pigs <- read.csv("data/dietox.csv")

herds <- cbind(incidence, size - incidence) ~ period + (1 | herd)
children <- infection ~ hfa + xerop + female + age + (1 | id)
seizures <- y ~ treated + lbase + visit + (1 | id)

keep <- function(fit, fixed, cov, random) list(
  params = unname(fixed), bse = unname(sqrt(diag(as.matrix(cov)))),
  cov_re = unname(random[, , drop = FALSE]), llf = c(logLik(fit)), aic = AIC(fit), bic = BIC(fit))
by_lme4 <- function(fit) c(keep(fit, fixef(fit), vcov(fit), VarCorr(fit)[[1]]), scale = sigma(fit)^2)
quadrature <- function(formula, data, family) by_lme4(glmer(
  formula, data, family, nAGQ = 25,
  control = glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9))))
laplace <- function(fit) c(
  keep(fit, fixef(fit)$cond, vcov(fit)$cond, VarCorr(fit)$cond[[1]]),
  list(alpha = 1 / sigma(fit), first_effects = ranef(fit)$cond[[1]][1:5, 1]))

# The same P-splines, with the subjects as one more penalised term.
knots <- function(x, k = 10) min(x) + diff(range(x)) * (-3:k) / (k - 3)
few <- subset(pbc, id <= 80)
smooth <- function(formula, at) {
  fit <- gam(formula, data = droplevels(few), method = "REML",
             knots = list(years = knots(few$years), albumin = knots(few$albumin)))
  rows <- predict(fit, few[at, ], exclude = "s(subject)", se.fit = TRUE)
  edf <- summary(fit)$edf
  list(population = c(unname(rows$fit)), edf = edf[-length(edf)], scale = fit$sig2,
       params = unname(coef(fit)[seq_len(fit$nsdf)]))
}

jsonlite::write_json(list(
  quadrature = list(
    cbpp = quadrature(herds, cbpp, binomial),
    indonesia = quadrature(children, indonesia, binomial),
    epil = quadrature(seizures, epil, poisson)),
  laplace = list(
    cbpp = laplace(glmmTMB(herds, cbpp, binomial)),
    indonesia = laplace(glmmTMB(children, indonesia, binomial)),
    epil = laplace(glmmTMB(seizures, epil, poisson)),
    negative_binomial = laplace(glmmTMB(seizures, epil, nbinom2)),
    weighted = laplace(glmmTMB(seizures, epil, nbinom2, weights = w, offset = log(weeks))),
    weighted_totals = laplace(glmmTMB(
      incidence / size ~ period + (1 | herd), cbpp, binomial, weights = size)),
    slope = laplace(glmmTMB(y ~ treated + lbase + visit + (visit | id), epil, poisson)),
    diagonal = laplace(glmmTMB(y ~ treated + lbase + visit + diag(visit | id), epil, poisson)),
    probit = laplace(glmmTMB(children, indonesia, binomial("probit"))),
    cloglog = laplace(glmmTMB(herds, cbpp, binomial("cloglog"))),
    log_normal = laplace(glmmTMB(weight ~ week + (1 | id), pigs, gaussian("log")))),
  linear = list(
    reml = by_lme4(lmer(weight ~ week + (week | id), pigs, weights = 1 / week,
                        control = lmerControl("bobyqa"))),
    ml = by_lme4(lmer(weight ~ week + (week | id), pigs, weights = 1 / week, REML = FALSE,
                      control = lmerControl("bobyqa")))),
  smooth = list(
    one = smooth(logbili ~ age + s(years, bs = "ps") + s(subject, bs = "re"), 1:40),
    two = smooth(logbili ~ age + s(years, bs = "ps") + s(albumin, bs = "ps") +
                   s(subject, bs = "re"), 1:40),
    by_factor = smooth(logbili ~ sex + s(years, by = sex, bs = "ps") + s(subject, bs = "re"), 1:40),
    by_number = smooth(logbili ~ s(years, by = protime, bs = "ps") + s(subject, bs = "re"), 1:40))
), "tests/reference/gplmm.json", digits = 8, auto_unbox = TRUE)
