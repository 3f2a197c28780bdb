# Runs one R solver for solvers.py: Rscript peers.R METHOD INPUT OUTPUT
arguments <- commandArgs(trailingOnly = TRUE)
input <- file(arguments[2], "rb")
head <- readBin(input, "double", 4)
m <- head[1]
n <- head[2]
tol <- head[4]
lambda <- readBin(input, "double", head[3])
b <- readBin(input, "double", m)
a <- matrix(readBin(input, "double", m * n), m, n)
close(input)

solve <- function(a, b) {
  switch(arguments[1],
    pfn = quantreg::rq.fit.pfn(a, b, eps = tol)$coefficients,
    fn = quantreg::rq.fit.fnb(a, b, eps = tol)$coefficients,
    rlm = MASS::rlm(a, b, acc = tol, maxit = 200)$coefficients,
    glmnet = as.matrix(glmnet::glmnet(a, b, lambda = lambda / m, standardize = FALSE, intercept = FALSE, thresh = tol^2)$beta)
  )
}

set.seed(1)
few <- seq_len(min(m, 5000))
invisible(suppressWarnings(solve(a[few, 1:5], b[few])))
seconds <- system.time(x <- suppressWarnings(solve(a, b)))[["elapsed"]]
writeBin(c(seconds, as.vector(x)), arguments[3])
