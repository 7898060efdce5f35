"""Installs a function's dependencies, into a virtualenv or within an image's build.

It is copied into builds, so it needs only the standard library of Python 3.8.
"""
