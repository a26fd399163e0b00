# Prints the seconds that gam and bam take on the cells in the file given.
suppressMessages(library(mgcv))
cells <- read.csv(commandArgs(TRUE)[1])
cells$g <- interaction(cells$brand, cells$age, drop = TRUE)
cells$shift <- qlogis(cells$coverage)
formula <- cbind(vaccinated_cases, unvaccinated_cases) ~ g + s(week, by = g) + offset(shift)
seconds <- function(call) system.time(suppressWarnings(call))[["elapsed"]]
cat(seconds(gam(formula, quasibinomial(), cells, method = "REML")),
    median(replicate(3, seconds(bam(formula, quasibinomial(), cells, discrete = TRUE)))), "\n")
