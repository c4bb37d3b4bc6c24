"""Frozen: the steps of released calls with a fixed count, which must keep their iterates.

Nets were trained through these iterates, so no figure here may change. `tests/stored` checks that.
New work belongs in `adaptive`.
"""
