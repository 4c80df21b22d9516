# Writes the files that tests/data/test_formats.py reads. Run it in this folder.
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
