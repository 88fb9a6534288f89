"""What observations, and the other variables of trials, say about untried interventions."""
