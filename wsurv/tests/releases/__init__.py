"""What each release offered, in a file named for its commit. test_release.py holds today to it.

Each file writes its own record, ``reference/release_COMMIT.json``. Run it from ``wsurv/tests``,
with that commit first on the path, and never record it again from later code::

    PYTHONPATH=/path/to/COMMIT python -m releases.release_COMMIT > reference/release_COMMIT.json

The files therefore use only the public interface, and import each other by relative paths.
"""
