"""Ask and tell, and the loop that runs them against a simulator."""
