"""Series in live operation, from files that change, from measurements and from pushed values."""
