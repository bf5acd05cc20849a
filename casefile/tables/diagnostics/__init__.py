"""Diagnostics: warnings about a series that may have been misread, and hints for one that is refused.

`series_warnings` gathers the warnings. It draws on `header_units` and `header_zones`, which compare the headers with
the case's keys, and on `usage_columns`, which looks for a column that was left out or wrongly added. `error_hints`
suggests the key that would resolve conflicting rows or a gap. Nothing here changes a value.
"""
