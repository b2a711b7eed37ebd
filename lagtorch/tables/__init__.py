"""Delimited text files, read as people and spreadsheets save them."""
