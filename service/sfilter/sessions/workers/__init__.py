"""Processes that hold sessions and compute their steps, since threads share one core for Python.

A worker is only a cache: it reads a session from the store, and the server commits what it finds.
"""
