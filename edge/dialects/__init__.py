"""Each vendor's form of a context.

A vendor's api reads contexts in that form, and its rules test them. Neither may import the other,
so what both need is here. The functions that read a context run on every request.
"""
