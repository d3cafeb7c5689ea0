"""A document of headings, text, tables and figures, and its HTML and Word files."""
