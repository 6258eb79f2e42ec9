"""Tracing the body of a long loop once, with its data as columns.

Unrolling is the meaning. Whatever is doubtful here is undone, and the loop is unrolled.
"""
