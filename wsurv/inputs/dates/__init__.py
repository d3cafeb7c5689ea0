"""From tables of patients, measurements and dispensings to the rows that the models take."""
