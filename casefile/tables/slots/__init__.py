"""Slots: from a table's numbers and times to a value for each slot of a plan.

`dated_rows` builds a `Signal` from a table with dates, and `resampling` takes its mean over each slot. In a table with
no dates, which `undated_rows` reads, each row is a slot.
"""
