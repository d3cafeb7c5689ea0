"""One module for each format of a summary. `cells` formats the numbers for them."""
