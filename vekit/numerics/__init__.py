"""Arrays in, arrays out. Nothing here knows of a study or of a design."""
