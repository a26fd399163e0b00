"""The screening method: the cases' vaccination against the population's coverage."""
