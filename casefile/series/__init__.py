"""Time series: the values that a case file gives or names, for each slot of a horizon."""
