# Reference values for calme.vcm and for calme.lm(method="local"), from lm.wfit.
# Run from the top of the repository: Rscript tests/reference/varying.R

kernel <- function(z) pmax(1 - z^2, 0)
variance <- function(x) mean((x - mean(x))^2)

# Step 1 at one time. The ridge is a set of extra rows; `count` resamples the rows.
local_fit <- function(x, y, u, h, distorted, safe, count = rep(1, length(y))) {
  n <- length(y); p <- ncol(x)
  ridge <- cbind(matrix(0, p, p), diag(sqrt(safe * variance(u) * apply(x, 2, variance))))
  share <- x; share[, !distorted] <- 1
  share <- sweep(share * count, 2, colSums(share * count), "/")
  l <- matrix(0, p, n); hat <- matrix(0, n, n)
  for (i in which(count > 0)) {
    d <- u - u[i]
    reach <- sort(abs(d[count > 0]))[min(4 * p, sum(count > 0))]
    w <- count * kernel(d / max(h, safe * 1.1 * reach))
    fit <- lm.wfit(rbind(cbind(x, x * d), ridge), rbind(diag(n), matrix(0, p, n)), c(w, rep(1, p)))
    gamma <- fit$coefficients[1:p, ]
    l <- l + share[i, ] * gamma
    hat[i, ] <- x[i, ] %*% gamma
  }
  list(beta = drop(l %*% y), v = 1 / rowSums(l^2), fitted = drop(hat %*% y),
       rss = sum((y - hat %*% y)^2), trace = sum(diag(hat)), n = n)
}

plain_fit <- function(x, y) list(beta = coef(lm.fit(x, y)), v = 1 / diag(solve(crossprod(x))))

gather <- function(fits, name) unname(t(sapply(fits, `[[`, name)))

by_gcv <- function(fit_all, u) {
  h <- c(0.2, 0.3, 0.4, 0.5) * diff(range(u))
  h[which.min(sapply(h, function(one) {
    fits <- fit_all(one)
    sum(gather(fits, "rss")) / (sum(gather(fits, "n")) - sum(gather(fits, "trace")))^2
  }))]
}

height <- function(at, time, raw, v, b, degree = 1) {
  w <- v * kernel((time - at) / b)
  if (sum(w > 1e-12 * max(v)) <= degree) return(NA)
  coef(lm.wfit(outer(time - at, 0:degree, "^"), raw, w))[[1]]
}

two_step <- function(fits, time, safe, b = NULL) {
  raw <- gather(fits, "beta"); v <- gather(fits, "v")^safe
  candidates <- diff(range(time)) * exp(seq(log(0.11), 0, length.out = 15))
  if (is.null(b)) b <- sapply(seq_len(ncol(raw)), function(r) {
    candidates[which.min(sapply(candidates, function(one) {
      left_out <- sapply(seq_along(time), function(j) height(time[j], time[-j], raw[-j, r], v[-j, r], one))
      sum(v[, r] * (raw[, r] - left_out)^2)
    }))]
  })
  smooth <- sapply(seq_along(b), function(r) sapply(time, height, time, raw[, r], v[, r], b[r]))
  list(raw = raw, v = v, b = b, smooth = smooth)
}

pigs <- na.omit(read.csv("data/dietox.csv"))
weeks <- split(pigs, pigs$week); time <- as.numeric(names(weeks))
at_weeks <- function(h, safe, distorted = TRUE) lapply(weeks, function(w)
  local_fit(cbind(1, w$feed), w$weight, w$start, h, c(FALSE, distorted), safe))
plain <- lapply(weeks, function(w) plain_fit(cbind(1, w$feed), w$weight))
h <- by_gcv(function(one) at_weeks(one, TRUE), pigs$start)

patients <- read.csv("data/diabetes.csv")
on_patients <- function(h, ...) with(patients,
  local_fit(cbind(1, bp, age, sex == 2), glu, bmi, h, c(FALSE, TRUE, FALSE, FALSE), TRUE, ...))
lm_h <- by_gcv(function(one) list(on_patients(one)), patients$bmi)
lm_fit <- on_patients(lm_h)

jsonlite::write_json(list(
  default = c(two_step(at_weeks(h, TRUE), time, TRUE), h = h),
  published = two_step(at_weeks(8, FALSE), time, FALSE, c(3, 4)),
  undistorted = two_step(at_weeks(2, TRUE, FALSE), time, TRUE, c(3, 4)),
  fan_zhang = two_step(plain, time, TRUE),
  fan_zhang_published = two_step(plain, time, FALSE),
  lm = list(h = lm_h, beta = unname(lm_fit$beta), fitted = lm_fit$fitted[1:10],
            narrow = unname(on_patients(1)$beta),
            resampled = unname(on_patients(1, count = (seq_len(nrow(patients)) - 1) %% 3)$beta))
), "tests/reference/varying.json", digits = 12, auto_unbox = TRUE)
