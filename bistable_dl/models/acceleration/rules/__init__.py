"""Which operations are recognised, and what each does instead of running as written.

A rule takes the mode and the arguments of the torch function that it stands in for. Whatever is
unusual about them, invalid ones included, makes it return ``None``; torch then computes or
complains. It must settle a ``Deferred`` before it computes with it.
"""
