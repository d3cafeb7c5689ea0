"""The report of a study: from its fits to the blocks of a document."""
