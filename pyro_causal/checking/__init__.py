"""Testing a graph against observations and trials, and widening it where they contradict it."""
