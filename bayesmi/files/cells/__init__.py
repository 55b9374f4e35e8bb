"""From the untyped cells of a text file or a workbook to typed columns."""
