"""The Bayesian model of one variable, given its inputs."""
