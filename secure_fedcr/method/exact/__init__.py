"""The methods that are protected by large groups and rounding. Begin with `aggregate.py`.

Each is a generator: it yields a request, is sent what that opened, and returns the result. It sees the plan and the
opened values, never a row, and is therefore the same at every party.
"""
