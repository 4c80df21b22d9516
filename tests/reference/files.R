# Writes the files that tests/core/data reads. Run it in this folder.
visits <- data.frame(
  id = c("007", "7", "7", NA),
  arm = factor(c("placebo", "drug", NA, "drug"), levels = c("placebo", "drug")),
  weight = c(61.5, NA, 80.25, 72),
  count = c(1L, 2L, NA, 4L),
  smoker = c(TRUE, FALSE, NA, TRUE),
  seen = as.Date(c("2020-01-31", NA, "2020-03-01", "2020-03-02"))
)
sites <- data.frame(site = 1:2)
saveRDS(tibble::as_tibble(visits), "files_visits.rds")
save(visits, sites, file = "files_study.RData")
write.table(visits, "files_visits.txt")
write.csv2(visits, "files_visits.csv")

# Columns of the kinds that R users have. The labelled ones are built as haven builds them.
labelled <- function(x, labels, class = NULL, ...)
  structure(x, labels = labels, ..., class = c(class, "haven_labelled", "vctrs_vctr", typeof(x)))
kinds <- data.frame(down = 4:1, text = as.character(c(1.5, NA, 0.1 + 0.2, 10)))
kinds$scaled <- scale(c(1, 3, 3, 5))
kinds$pair <- cbind(dead = 1:4, alive = 5:8)
kinds$inner <- data.frame(a = c(2, 4, 6, 8))
kinds$named <- c(w = 1, x = 2, y = 3, z = 4)
kinds$gap <- addNA(factor(c("a", NA, "b", "a")))
kinds$grade <- ordered(c("low", "high", NA, "low"), c("low", "high"))
kinds$town <- c("Zürich", iconv("Malmö", "UTF-8", "latin1"), NA, " Nice ")
kinds$list <- list(1, 2:3, "a", NULL)
kinds <- unclass(kinds)
kinds$sex <- labelled(c(2, 1, 2, NA), c(male = 1, female = 2))
kinds$code <- labelled(c("b", "a", "b", "a"), c(active = "a", blank = "b"))
kinds$score <- labelled(c(-99, 3, 998, 4), c(refused = -99), "haven_labelled_spss",
                        na_values = -99, na_range = c(990, Inf))
kinds$twice <- kinds$other <- 1:4
names(kinds)[names(kinds) == "other"] <- "twice"
class(kinds) <- "data.frame"
saveRDS(kinds, "files_kinds.rds", compress = "xz")

# A table among objects that are none, and beside one that rdata cannot parse.
square <- function(x) x^2
model <- lm(weight ~ 1, visits)
matrix <- diag(2)
save(square, model, matrix, sites, file = "files_workspace.RData")
bytes <- as.raw(1:3)
save(sites, bytes, file = "files_unparsed.RData")
save(square, matrix, file = "files_no_table.RData")
