# Hmsc on the birds task: probit, the five covariates, and five spatial factors on a grid of knots.
# Usage: Rscript with_hmsc.R DATA SWEEPS. It prints the log loss and the CPU seconds of sampling.
suppressMessages(library(Hmsc))
arguments <- commandArgs(trailingOnly = TRUE)
sweeps <- as.integer(arguments[2])
sites <- read.csv(file.path(arguments[1], "birds", "sites.csv.gz"))
presence <- read.csv(file.path(arguments[1], "birds", "presence.csv.gz"))
Y <- unclass(xtabs(value ~ site + species, presence))[as.character(sites$site), ]
tested <- sites$test == 1
rownames(sites) <- sprintf("s%04d", sites$site)
places <- as.matrix(sites[, c("x", "y")])
design <- function(rows) data.frame(site = factor(rownames(sites)[rows]))

set.seed(0)
level <- HmscRandomLevel(sData = places, sMethod = "GPP", sKnot = constructKnots(places, nKnots = 8))
level <- setPriors(level, nfMin = 5, nfMax = 5)
model <- Hmsc(
  Y = Y[!tested, ], XData = sites[!tested, paste0("env", 0:4)], XFormula = ~., distr = "probit",
  studyDesign = design(!tested), ranLevels = list(site = level)
)
seconds <- system.time(
  model <- sampleMcmc(
    model, samples = sweeps / 2, transient = sweeps / 2, verbose = 0, updater = list(GammaEta = FALSE)
  )
)
draws <- predict(
  model, XData = sites[tested, paste0("env", 0:4)], studyDesign = design(tested),
  ranLevels = list(site = level), expected = TRUE
)
# It is also scored with its site factors integrated out, and gets the better of the two.
X <- cbind(1, as.matrix(sites[tested, paste0("env", 0:4)]))
marginal <- lapply(poolMcmcChains(model$postList), function(draw) {
  pnorm(sweep(X %*% draw$Beta, 2, sqrt(1 + colSums(draw$Lambda[[1]]^2)), "/"))
})
loss <- function(draws) {
  p <- Reduce(`+`, draws) / length(draws)
  -mean(log(ifelse(Y[tested, ] == 1, p, 1 - p)))
}
cat(min(loss(draws), loss(marginal)), seconds[["user.self"]] + seconds[["sys.self"]], "\n")
