"""The binomial engine: arrays in, arrays out. Nothing here is public."""
