"""The parts of a report, and the finished report."""
