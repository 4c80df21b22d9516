# Writes joint_cox.json. Run from the top of the repository: Rscript tests/reference/joint_cox.R
library(survival)

d <- read.csv("data/pbcseq.csv")
subjects <- d[!duplicated(d$id), c("id", "age", "trt", "futime", "dead")]
spells <- tmerge(subjects, subjects, id = id, death = event(futime, dead))
spells <- tmerge(spells, d, id = id, logbili = tdc(day, logbili), albumin = tdc(day, albumin))

last_reading <- function(terms) {
  fit <- coxph(reformulate(terms, "Surv(tstart, tstop, death)"), spells, cluster = id,
               control = coxph.control(eps = 1e-11, toler.chol = 1e-13))
  list(estimate = coef(fit), se = sqrt(diag(fit$naive.var)), robust = sqrt(diag(fit$var)),
       loglik = fit$loglik[2])
}

jsonlite::write_json(
  list(one = last_reading(c("trt", "logbili")),
       two = last_reading(c("age", "logbili", "albumin"))),
  "tests/reference/joint_cox.json", digits = 10, auto_unbox = TRUE
)
