"""The types that every layer shares, with the checks of options and of rank."""
