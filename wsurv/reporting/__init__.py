"""Tables to text, HTML, LaTeX, CSV and figures."""
