"""Measurements that the documents quote. They are not part of the installed package."""
