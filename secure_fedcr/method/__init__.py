"""The statistical methods, as generators: each yields a request, is sent what it opened, and returns the result.

A method sees the plan and the opened values, never a row. It is therefore the same at every party.
"""
