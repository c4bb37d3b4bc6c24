"""Nested iteration: coarser grids give each finer one its start."""
