"""One analysis of several imputed data sets, combined by Rubin's rules."""
