"""Reports of a fit as files: an HTML page, an Excel workbook, or the summary as text."""
