"""What goes in the saved report: its methods, results, tables, figures and warnings."""
