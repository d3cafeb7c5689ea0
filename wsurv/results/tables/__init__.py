"""The descriptive tables of a study: its subjects, their baseline and their outcomes."""
