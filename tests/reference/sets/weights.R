# Fits the people and the groups of survival.R with probability weights. Run in this folder:
#   Rscript weights.R
library(survival)
people <- read.csv("people.csv")
spells <- read.csv("spells.csv")
spells <- cbind(spells, people[spells$person + 1, c("age", "sex", "region", "household")])
# Weights that change within a person, and that depend on the outcome.
spells$w <- (1 + spells$person %% 5 + spells$dose) * (2 - spells$ill)
spells$row <- seq_len(nrow(spells))

results <- NULL
keep <- function(name, coef, covariance) {
  results <<- rbind(results, data.frame(name, term = names(coef), coef, se = sqrt(diag(covariance))))
}
cox <- function(name, more, ...) {
  fit <- coxph(update(Surv(tstart, tstop, ill) ~ factor(dose) + age + sex, more), spells,
    weights = w, robust = TRUE, control = coxph.control(eps = 1e-11, toler.chol = 1e-13), ...)
  keep(name, coef(fit), vcov(fit))
}
cox("person", ~ . + cluster(person))
cox("row", ~ . + cluster(row))
cox("breslow", ~ . + cluster(person), ties = "breslow")
cox("household", ~ . + strata(region) + cluster(household))

# Poisson's model with a row for each spell, and its sandwich.
rate <- glm(ill ~ factor(dose) + age + sex + offset(log(tstop - tstart)), quasipoisson, spells,
  weights = w, control = glm.control(1e-13, 100))
scores <- model.matrix(rate) * spells$w * (spells$ill - fitted(rate))
for (unit in c("person", "row")) {
  influence <- rowsum(scores, spells[[unit]]) %*% summary(rate)$cov.unscaled
  keep(paste("poisson", unit), coef(rate)[-1], crossprod(influence)[-1, -1])
}
write.csv(results, "weights.csv", row.names = FALSE)
