"""What is kept in files: cases, series and results."""
