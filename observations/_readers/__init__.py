"""Readers for the files that users bring. pandas and xarray are imported only from here."""
