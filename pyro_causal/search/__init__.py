"""The decisions of the loop: outcome models, scope bandits, backward induction and export."""
