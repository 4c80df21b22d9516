# Writes joint.json. Run from the top of the repository: Rscript tests/reference/joint.R
library(lme4)

d <- subset(read.csv("data/pbcseq.csv"), futime > 730 & day <= 730)
d <- d[ave(d$day, d$id, FUN = length) >= 2, ]
visits <- split(d, d$id)
s <- do.call(rbind, lapply(visits, head, 1))
s$whole_years <- s$futime %/% 365
lines <- lapply(visits, function(v) lm(logbili ~ years, v))
s$least_squares <- t(sapply(lines, coef))

mixed <- lmer(logbili ~ age * years + (years | id), d, REML = FALSE,
              control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
means <- cbind(1, s$age) %*% matrix(fixef(mixed), 2)
s$calibrated <- means + as.matrix(ranef(mixed)$id)

plug_in <- function(response, family) {
  fit <- function(x) glm(reformulate(c("age", x), response), family, s, epsilon = 1e-13)
  naive <- summary(fit("least_squares"))
  calibrated <- fit("calibrated")
  list(naive = coef(naive)[, 1], naive_se = coef(naive)[, 2], scale = naive$dispersion,
       calibration = coef(calibrated), calibration_fitted = head(fitted(calibrated), 10))
}

# The logistic scores of section 4.2, one subject at a time and as they are printed.
psi <- function(theta, conditional) {
  b0 <- theta[1:2]; b1 <- theta[3:4]; v <- theta[5]
  sapply(visits, function(one) {
    D <- cbind(1, one$years); A <- solve(crossprod(D)); W <- one$logbili
    y <- one$dead[1]; Z <- c(1, one$age[1])
    S <- crossprod(D, W) + y * v * b1
    R <- W - D %*% A %*% crossprod(D, W)
    mu <- plogis(sum(b0 * Z) + drop(t(S - v * b1 / 2) %*% A %*% b1))
    k <- drop(b1 %*% A %*% b1)
    own <- -(nrow(D) - 2) / (2 * v) + sum(R^2) / (2 * v^2)
    m <- if (conditional) mu else 1
    c((y - mu) * Z, (y - mu) * A %*% (S - m * v * b1), own + (y - mu) * k * (1 / 2 - m))
  })
}

solve_score <- function(conditional, theta) {
  for (iteration in 1:15) {
    J <- sapply(1:5, function(j) {
      h <- 1e-6 * (1:5 == j)
      rowSums(psi(theta + h, conditional) - psi(theta - h, conditional)) / 2e-6
    })
    influence <- solve(J, psi(theta, conditional))
    theta <- theta - rowSums(influence)
    if (max(abs(rowSums(influence))) < 1e-10) break
  }
  stopifnot(iteration < 15)
  list(estimate = theta, se = sqrt(rowSums(influence^2)))
}

binomial <- plug_in("dead", "binomial")
start <- unname(c(binomial$naive, 0.1))
true <- diag(VarCorr(mixed)$id) + apply(means, 2, function(m) mean((m - mean(m))^2))
error <- sigma(mixed)^2 * rowMeans(sapply(lines, function(l) diag(chol2inv(l$qr$qr))))
jsonlite::write_json(
  list(binomial = binomial, gaussian = plug_in("futime", "gaussian"),
       poisson = plug_in("whole_years", "poisson"), error_variance = sigma(mixed)^2,
       reliability = true / (true + error), sufficiency = solve_score(FALSE, start),
       conditional = solve_score(TRUE, start)),
  "tests/reference/joint.json", digits = 10, auto_unbox = TRUE
)
