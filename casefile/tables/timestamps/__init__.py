"""Timestamps: from the text in a table's time columns to the interval of UTC that each row stands for.

`parsing` reads one cell. `time_columns` finds the columns that give the time, `wall_clock` combines them into each
row's local time, and `timeline` applies the time zone and works out the intervals.
"""
