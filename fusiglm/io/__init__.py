"""Recordings, tables, studies, stored fits and outputs."""
