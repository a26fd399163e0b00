# A simulated survey and its fits by svyglm. Run from this folder: Rscript survey.R
library(survey)
set.seed(1)
n <- 600
people <- data.frame(
  brand = sample(c("none", "A", "B"), n, TRUE), age = sample(2:8, n, TRUE) * 10,
  site = sample(c("north", "south"), n, TRUE), clinic = sample(150, n, TRUE)
)
people$positive <- rbinom(n, 1, plogis(-1 + people$age / 100 - 0.8 * (people$brand != "none")))
people$weight <- round(rgamma(n, 4) * (1 + (people$brand == "A") + 2 * (1 - people$positive)), 2)
write.csv(people, "people.csv", row.names = FALSE, quote = FALSE)
people$brand <- factor(people$brand, c("none", "A", "B"))

# A logit link through a test with a sensitivity of 0.85 and a specificity of 0.98.
through_test <- structure(list(
  linkfun = function(mu) qlogis((mu - 0.02) / 0.83),
  linkinv = function(eta) 0.02 + 0.83 * plogis(eta),
  mu.eta = function(eta) 0.83 * dlogis(eta), valideta = function(eta) TRUE, name = "test"
), class = "link-glm")

fit <- function(name, link = "logit", ids = ~1, rows = people) {
  design <- svydesign(ids = ids, weights = ~weight, data = rows)
  model <- svyglm(positive ~ brand + age, design, family = quasibinomial(link),
                  start = c(-2, 0, 0, 0), control = list(epsilon = 1e-14, maxit = 200))
  terms <- rbind(A = c(0, 1, 0, 0), B = c(0, 0, 1, 0), age = c(0, 0, 0, 1), A_B = c(0, 1, -1, 0))
  data.frame(model = name, term = rownames(terms), coef = drop(terms %*% coef(model)),
             se = sqrt(diag(terms %*% vcov(model) %*% t(terms))))
}
results <- rbind(
  fit("logit"), fit("log", "log"), fit("test", through_test), fit("cluster", ids = ~clinic),
  fit("north", rows = subset(people, site == "north")),
  fit("south", rows = subset(people, site == "south"))
)
write.csv(results, "svyglm.csv", row.names = FALSE, quote = FALSE)
