"""Tables and documents as text, HTML, LaTeX, CSV and Word, and figures."""
