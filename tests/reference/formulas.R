# Fitted values of R's lm() for tests/design/test_terms.py. Run it in this folder.
pigs <- read.csv("../../data/dietox.csv")
pigs <- pigs[seq(1, nrow(pigs), by = 7), ]
pigs <- pigs[!is.na(pigs$feed), ]
pigs$start.kg <- pigs$start
pigs$`feed (kg)` <- pigs$feed
library(splines)
formulas <- c(
  "weight ~ week + I(week^2)",
  "log(weight) ~ sqrt(feed) + log(start.kg, 2)",
  "weight ~ `feed (kg)` + log10(`feed (kg)`)",
  "weight ~ factor(litter) + feed",
  "weight ~ 0 + as.factor(cu) + feed",
  "weight ~ feed * factor(cu) - 1",
  "weight ~ factor(cu) / feed",
  "weight ~ factor(cu):factor(evit) + week - 1",
  "weight ~ (week + feed + start)^2 - week:start",
  "weight ~ relevel(factor(litter), ref = '4') + week",
  "weight ~ poly(week, 3) + poly(start, 2, raw = T)",
  "weight ~ bs(feed, df = 5)",
  "weight ~ ns(feed, 4)",
  "weight ~ ns(feed, knots = c(50, 100)) + ns(start, df = 2)",
  "weight ~ scale(feed) + I((start - mean(start))^2 / sd(start))",
  "weight ~ cut(week, c(0, 4, 8, Inf))",
  "weight ~ cut(week, c(0, 4, 8, 20), right = FALSE)",
  "weight ~ I(week > 6 & !start < 25 | litter %in% c(1, 2))",
  "weight ~ ifelse(week >= 6, feed, 0) + pmin(feed, 60) + pmax(week - 8, 0)",
  "weight ~ I(-week^2 + week %% 3L) + round(start, digits = 0) + ceiling(feed / 50)",
  "weight ~ I((week > 3) + (week > 8)) + as.integer(start) + abs(week - median(week))"
)
fitted <- lapply(formulas, function(f) unname(head(fitted(lm(as.formula(f), pigs)), 12)))
jsonlite::write_json(setNames(fitted, formulas), "formulas.json", digits = 10)
