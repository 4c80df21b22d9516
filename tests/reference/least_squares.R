# Weighted least squares, and a survey's, on the diabetes data. Run from the project's root.
suppressMessages(library(survey))
d <- read.csv("data/diabetes.csv")
d$w <- d$age / 50
d$site <- floor(d$age / 4)
d$region <- d$site %% 3
new <- data.frame(bp = c(80, 120), sex = c(1, 2), bmi = c(22, 35), w = c(0.5, 2))

fit <- lm(glu ~ bp + factor(sex) + offset(bmi), d, weights = w)
interval <- function(kind) unname(predict(fit, new, interval = kind, weights = new$w))
design <- svydesign(~site, strata = ~region, weights = ~w, data = d)
surveyed <- svyglm(glu ~ bp + factor(sex), design)
values <- list(
  weighted = list(
    params = unname(coef(fit)), limits = unname(confint(fit)), sigma = sigma(fit),
    llf = as.numeric(logLik(fit)), aic = AIC(fit), bic = BIC(fit),
    confidence = interval("confidence"), prediction = interval("prediction"),
    dfbeta = unname(dfbeta(fit)[1:3, ]),
    rsquared = summary(update(fit, . ~ bp + factor(sex)))$r.squared
  ),
  surveyed = list(params = unname(coef(surveyed)), bse = unname(SE(surveyed)))
)
jsonlite::write_json(values, "tests/reference/least_squares.json", digits = 12, auto_unbox = TRUE)
