"""A fit as a file for people: a page, a workbook or its summary."""
