"""Columns of any table: finding them, reading their values, and grouping rows."""
