"""A trial's efficacy, from the split of its cases between the arms."""
