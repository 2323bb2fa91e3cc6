"""All that pmcheck uses of other libraries that is private or undocumented, a file for each.

The differences between their two generations are here too. ``tests/test_compat.py`` has a test for
each item, which says what a new version has broken.
"""
