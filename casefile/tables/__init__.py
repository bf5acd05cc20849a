"""Reading series, histories, scenarios and power curves from the data files that a case names.

`spec` has the keys by which a case file names a table, and `read` has the entry points. A series goes from a file's
bytes to its mean in each slot in five steps:

1. `formats/` unpacks the file, detects its format, and parses it into a `Table` (in `table`): rows of text cells,
   each row with its line number for messages.
2. `data_frame` finds the header row, drops notes and totals, and keeps the rows that `where` chooses. The result is a
   `Frame`, whose columns `number_parsing` turns into numbers. `row_per_day` first reshapes a table that has the times
   across its header.
3. `timestamps/` finds the columns that give the time, parses them, and applies the time zone. The result is a
   `Timeline`: the interval of UTC that each row stands for.
4. `slots/` joins the numbers and the timeline into a `Signal`, a piecewise constant function of time. It converts
   energy and meter readings to power, fills gaps, and takes the time-weighted mean over each slot. A table with no
   dates has no timeline: its rows are the slots.
5. `diagnostics/` compares the result with what the file says of itself, such as the unit and the time zone in its
   headers, and writes the warnings. It also writes the hints in the error messages of step 4.

A table of scenarios has no times, and goes from step 1 to `scenario_matrix`.

Two rules hold throughout. What a file leaves ambiguous, such as the decimal mark or whether 01/02 is in January, is
refused with a message that names the key to set. And in a dated table, a bad cell is refused only if the plan uses its
time.

This module imports nothing, so that a case with no tables does not load the readers.
"""
