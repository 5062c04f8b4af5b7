"""The compiled recursions of `UCSV`."""
