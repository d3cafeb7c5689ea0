"""Formulas, frames and arrays to one validated, frozen sample.

`readers` passes once through five stages, each a folder that imports only from those before it:
`formula`, `columns`, `rows`, `terms` and `cohort`.
"""
