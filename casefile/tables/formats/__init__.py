"""File formats: from a file's bytes to a `Table` of text cells.

`loading` detects the format and calls its reader, after `archives` has unpacked a zip or gzip file. The general
formats are `delimited` (CSV), `workbook` (.xlsx) and `json_tables`. `epw` reads weather files. `green_button` and
`nem12` read utilities' meter files into the channels of `meter_data`.
"""
