"""The LC in live operation: its executor, and the rules by which it reacts to the site, its files and its clock."""
