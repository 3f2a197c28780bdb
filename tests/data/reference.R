# Writes trial.csv, and what R makes of it to reference.json. Run it in this folder: Rscript reference.R
set.seed(1)
n <- 48
trial <- data.frame(
  a = round(runif(n, 1, 9), 2), b = round(rnorm(n), 2), k = sample(rep(c(1, 2, 10), 16)),
  g = rep(c("low", "mid", "top"), 16), h = rep(c("u", "v"), each = 24),
  w = round(rlnorm(n), 2), years = sample(20:400, n), trials = sample(5:30, n, TRUE), site = rep(1:8, each = 6)
)
trial$y <- round(exp(1 + trial$a / 8 + (trial$g == "mid") / 3 + rnorm(n) / 5), 2)
trial$claims <- rpois(n, trial$years * exp(trial$b / 3 - 2 + rnorm(n) / 2))
trial$dead <- rbinom(n, trial$trials, plogis(trial$b + (trial$g == "top")))
write.csv(trial, "trial.csv", row.names = FALSE, quote = FALSE)

array <- function(x) paste0("[", paste(ifelse(is.na(x), "null", format(x, digits = 12, trim = TRUE)), collapse = ","), "]")
object <- function(x, between = ",") paste0("{", paste0('"', names(x), '":', x, collapse = between), "}")

# The first rows of each model matrix, without the intercept.
formulas <- c(
  "y ~ a * g", "y ~ g * h - 1", "y ~ a:g + h", "y ~ g:h", "y ~ 0 + a + h:g + g", "y ~ g / a", "y ~ (g + h) / b",
  "y ~ a + b %in% h", "y ~ (a + g + h)^2 - g:h", "y ~ a * g * h", "y ~ h:a + a:b:g + b", "y ~ factor(k) * h + I(k^2)",
  "y ~ log(a) + sqrt(a):g + I(-b^2 / 2 - a - 1) + exp(-abs(b))", "y ~ poly(a, 3) * h + poly(b, 2, raw = TRUE)",
  "y ~ a - 1 + g + 1", "y ~ . - site - w - claims + offset(log(years))", "y ~ -1 + g:a + h"
)
matrices <- sapply(formulas, function(text) {
  x <- model.matrix(as.formula(text), trial)
  array(t(x[c(1, 2, 3, 46, 47, 48), colnames(x) != "(Intercept)"]))
})

# HC1 as the package sandwich defines it, in which a weight is squared; or by cluster.
sandwich <- function(fit, cluster = seq_len(n)) {
  x <- model.matrix(fit)
  is_glm <- inherits(fit, "glm")
  weights <- if (is_glm) weights(fit, "working") else weights(fit)
  bread <- solve(crossprod(x, weights * x))
  scores <- rowsum(x * weights * residuals(fit, "working"), cluster)
  groups <- nrow(scores)
  bread %*% crossprod(scores) %*% bread * groups / (groups - 1) * (n - 1) / (n - ncol(x))
}
describe <- function(fit, covariance = vcov(fit)) {
  g <- grep("^g[a-z]*$", names(coef(fit)))
  known <- !is.na(coef(fit))
  x <- model.matrix(fit)[1:3, known]
  object(c(
    coefficients = array(coef(fit)[-1]), std_errors = array(sqrt(diag(covariance))[-1]),
    wald = array(coef(fit)[g] %*% solve(covariance[g, g], coef(fit)[g])),
    fitted = array(fitted(fit)[1:3]), spread = array(sqrt(diag(x %*% covariance[known, known] %*% t(x)))),
    aic = array(AIC(fit)), deviance = array(deviance(fit)), null_deviance = array(c(fit$null.deviance, NA)[1]),
    dispersion = array(sum(residuals(fit, "pearson")^2) / df.residual(fit))
  ))
}
tight <- glm.control(epsilon = 1e-13)
weighted <- lm(log(y) ~ a + g, trial, weights = w)
surveyed <- suppressWarnings(glm(claims ~ b + g, poisson, trial, weights = w, control = tight))
fits <- c(
  plain = describe(lm(y ~ poly(a, 2) + g, trial)),
  aliased = describe(lm(y ~ a + g + I(2 * a) + b, trial)),
  precision = describe(weighted),
  sampling = describe(weighted, sandwich(weighted)),
  clustered = describe(weighted, sandwich(weighted, trial$site)),
  rates = describe(glm(claims ~ b + g + offset(log(years)), poisson, trial, control = tight)),
  surveyed = describe(surveyed, sandwich(surveyed)),
  grouped = describe(glm(cbind(dead, trials - dead) ~ b + g, binomial, trial, control = tight)),
  shifted = describe(glm(cbind(dead, trials - dead) ~ g + offset(b), binomial, trial, control = tight))
)
prediction <- array(t(predict(lm(y ~ poly(a, 2) + g, trial), trial[1:3, ], interval = "prediction")))
parts <- c(matrices = object(matrices, ",\n"), fits = object(fits, ",\n"), prediction = prediction)
writeLines(object(parts, ",\n"), "reference.json")
