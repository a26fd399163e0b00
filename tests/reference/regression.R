# Reference values for adjusted fits: glm for the likelihood, JAGS for the posterior.
# Run from this folder: Rscript regression.R   (Debian: r-base-core jags r-cran-rjags)
suppressMessages(library(rjags))

set.seed(1)
cells <- expand.grid(status = c("none", "one dose", "two doses"), age = c("young", "middle", "old"),
                     month = 1:4, region = c("north", "south"), stringsAsFactors = FALSE)
age_step <- c(young = -1, middle = 0, old = 1)[cells$age]
doses <- c(none = 0, "one dose" = 1, "two doses" = 2)[cells$status]
cells$total <- rpois(nrow(cells), 150 * exp(0.4 * age_step * (doses - 1)))
risk <- plogis(-1.7 + 0.5 * age_step + 0.15 * (cells$month - 2.5) +
               doses * ifelse(cells$region == "north", -1.3, -0.6))
cells$positive <- rbinom(nrow(cells), cells$total, 0.8 * risk + 0.015 * (1 - risk))
write.csv(cells, "regression_cells.csv", row.names = FALSE)

# glm with the test inside the link. Profile limits hold one coefficient fixed in an offset.
with_test <- function(base, se, sp) {
  inner <- make.link(base)
  span <- se + sp - 1
  structure(list(linkfun = function(mu) inner$linkfun(pmax((mu - 1 + sp) / span, 1e-3)),
                 linkinv = function(eta) 1 - sp + span * inner$linkinv(eta),
                 mu.eta = function(eta) span * inner$mu.eta(eta),
                 valideta = function(eta) TRUE, name = base), class = "link-glm")
}
likelihood <- NULL
for (link in c("logit", "log")) for (region in c("north", "south")) {
  part <- cells[cells$region == region, ]
  x <- model.matrix(~ status + age + month, part)
  y <- cbind(part$positive, part$total - part$positive)
  family <- binomial(with_test(link, 0.8, 0.985))
  control <- glm.control(epsilon = 1e-13, maxit = 500)
  fit <- glm(y ~ 0 + x, family, start = c(-2, rep(0, 5)), control = control)
  for (j in 2:3) {
    b <- coef(fit)[[j]]
    s <- sqrt(vcov(fit)[j, j])
    excess <- function(value) {
      held <- glm(y ~ 0 + x[, -j], family, offset = value * x[, j], start = coef(fit)[-j],
                  control = control)
      deviance(held) - deviance(fit) - qchisq(0.95, 1)
    }
    limits <- sapply(c(4, -4), function(k) uniroot(excess, sort(b + c(0, k * s)), tol = 1e-10)$root)
    likelihood <- rbind(likelihood, data.frame(
      link, status = sub("status", "", colnames(x)[j]), region, ve = 1 - exp(b),
      wald_lower = 1 - exp(b + qnorm(0.975) * s), wald_upper = 1 - exp(b - qnorm(0.975) * s),
      profile_lower = 1 - exp(limits[1]), profile_upper = 1 - exp(limits[2])))
  }
}
write.csv(likelihood, "regression_glm.csv", row.names = FALSE)

# Each region has its own coefficients; the regions share the test. Covariates are centred on the
# region's average person, and have a normal prior with SD 5 across their range.
x <- cbind(cells$age == "old", cells$age == "young", cells$month / 3)
region <- match(cells$region, c("north", "south"))
for (r in 1:2) {
  rows <- region == r
  x[rows, ] <- sweep(x[rows, ], 2, apply(x[rows, ], 2, weighted.mean, cells$total[rows]))
}
template <- "model {
  for (i in 1:n) {
    LINK(p[i]) <- LINK(risk[region[i], group[i]]) + inprod(x[i, ], beta[region[i], ])
    y[i] ~ dbin(se * p[i] + (1 - sp) * (1 - p[i]), total[i])
  }
  for (r in 1:2) {
    for (g in 1:3) { risk[r, g] ~ dbeta(shape, shape) }
    for (k in 1:3) { beta[r, k] ~ dnorm(0, 1 / 25) }
    for (g in 1:2) { ve[g, r] <- 1 - exp(LINK(risk[r, g + 1]) - LINK(risk[r, 1])) }
  }
  se ~ dbeta(80, 20)
  sp ~ dbeta(197, 3)
}"
posterior <- NULL
for (link in c("logit", "log")) {
  data <- list(n = nrow(cells), y = cells$positive, total = cells$total, x = x, region = region,
               group = unname(doses) + 1, shape = if (link == "logit") 2 else 0.5)
  inits <- lapply(1:4, function(seed) list(
    .RNG.name = "base::Mersenne-Twister", .RNG.seed = seed, se = 0.8, sp = 0.985,
    risk = matrix(0.1, 2, 3), beta = matrix(0, 2, 3)))
  model <- jags.model(textConnection(gsub("LINK", link, template)), data, inits, 4, quiet = TRUE)
  update(model, 20000, progress.bar = "none")
  draws <- coda.samples(model, "ve", 500000, thin = 5, progress.bar = "none")
  q <- apply(as.matrix(draws), 2, quantile, c(0.5, 0.025, 0.975))
  posterior <- rbind(posterior, data.frame(
    link, status = c("one dose", "two doses"), region = rep(c("north", "south"), each = 2),
    ve = q[1, ], lower = q[2, ], upper = q[3, ], effective_draws = round(effectiveSize(draws))))
}
write.csv(posterior, "regression_jags.csv", row.names = FALSE)
