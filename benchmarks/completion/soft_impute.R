# Usage: Rscript soft_impute.R TRIPLES LAMBDA RANK_MAX TYPE THRESH
# TRIPLES holds 1-based rows, columns and values as doubles. Prints seconds, objective and rank.
suppressMessages(library(softImpute))
arguments <- commandArgs(trailingOnly = TRUE)
triples <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), ncol = 3)
lambda <- as.numeric(arguments[2])
observed <- Incomplete(triples[, 1], triples[, 2], triples[, 3])
set.seed(0)
seconds <- system.time(
  fit <- softImpute(observed, lambda = lambda, rank.max = as.integer(arguments[3]),
                    type = arguments[4], thresh = as.numeric(arguments[5]), maxit = 100000)
)[["elapsed"]]
residuals <- impute(fit, triples[, 1], triples[, 2]) - triples[, 3]
cat(sprintf("%.3f %.15g %d\n", seconds, sum(residuals^2) / 2 + lambda * sum(fit$d), sum(fit$d > 0)))
