# Runs one of quantreg's ways for many_fits.py: Rscript many_fits.R WAY INPUT OUTPUT COUNT FACTOR
# COUNT is the number of quantiles or draws. FACTOR multiplies the rows that preprocessing keeps at first.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
count <- as.integer(arguments[4])
factor <- as.numeric(arguments[5])
input <- file(arguments[2], "rb")
shape <- readBin(input, "double", 2)
m <- shape[1]
n <- shape[2]
b <- readBin(input, "double", m)
a <- matrix(readBin(input, "double", m * n), m, n)
close(input)

taus <- seq_len(count) / (count + 1)
kept <- min(m, floor(factor * m^(2 / 3) * sqrt(n)))
each <- function(fit) sapply(taus, function(tau) fit(tau)$coefficients)
median_fit <- function() as.vector(rq.fit.pfnb(a, b, 0.5)$coefficients)

# A column of coefficients for each quantile or draw.
solve_all <- function() {
  switch(arguments[1],
    pfnb = rq.fit.pfnb(a, b, taus, m0 = kept)$coefficients,
    `pfnb-each` = each(function(tau) rq.fit.pfnb(a, b, tau, m0 = kept)),
    pfn = each(function(tau) rq.fit.pfn(a, b, tau, Mm.factor = 0.8 * factor)),
    ppro = rq.fit.ppro(a, b, taus, Mm.factor = 0.8 * factor)$coefficients,
    qfnb = rq.fit.qfnb(a, b, taus)$coefficients,
    pwxy = t(boot.rq.pwxy(a, b, 0.5, median_fit(), R = count, m0 = min(m, round(factor * sqrt(m * n))))$B),
    pxy = t(boot.rq(a, b, 0.5, count, "pxy", coef = median_fit(), Mm.factor = factor)$B),
    t(boot.rq(a, b, 0.5, count, arguments[1])$B)
  )
}

set.seed(1)
seconds <- system.time(x <- suppressWarnings(solve_all()))[["elapsed"]]
writeBin(c(seconds, as.vector(x)), arguments[3])
