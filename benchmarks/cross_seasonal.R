# One JAGS chain. Arguments: the model, the table, the seed, the iterations, the file for the draws.
suppressMessages(library(rjags))
given <- commandArgs(trailingOnly = TRUE)
iterations <- as.integer(given[4])
table <- read.csv(given[2], check.names = FALSE)

beta_shape <- function(mean, sd) c(mean, 1 - mean) * (mean * (1 - mean) / sd^2 - 1)
data <- list(
  k = ncol(table) - 3,
  reporting_shape = beta_shape(0.38, 0.02),
  crippling_shape = beta_shape(0.2, 0.04)
)
for (season in c("pre", "spring")) {
  rows <- table[table$season == season, ]
  found <- as.matrix(rows[, -(1:3)])
  data[[season]] <- cbind(found, rows$released - rowSums(found))
  data[[paste0("released_", season)]] <- rows$released
}
start <- list(
  mu = c(-2.5, 3, 0.7), sigma = rep(0.3, 3),
  .RNG.name = "base::Mersenne-Twister", .RNG.seed = as.integer(given[3])
)

# A tenth of the iterations go to adaptation and burn-in.
model <- jags.model(given[1], data, start, n.adapt = iterations %/% 10, quiet = TRUE)
watched <- c("S", "f", "h", "kappa", "omega", "phi", "reporting", "crippling", "mu", "sigma")
draws <- coda.samples(model, watched, iterations - iterations %/% 10, progress.bar = "none")[[1]]
writeLines(colnames(draws), paste0(given[5], ".names"))
writeBin(as.vector(t(draws)), given[5])
