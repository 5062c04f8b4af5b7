"""All of `UCSV`."""
