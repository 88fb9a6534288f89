"""Learning a policy from observations alone, and valuing it on rows that it has not seen."""
