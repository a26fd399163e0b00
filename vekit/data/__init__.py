"""Files, calendars, the coding of columns, and the collapsing of rows to cells."""
