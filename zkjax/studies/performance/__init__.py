"""From blocks of replicates to performance measures with their Monte Carlo standard errors."""
