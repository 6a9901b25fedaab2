"""Software catalogues and translation memories: placeholders, file formats, and filling them in.

None of the methods is here, so a reader who came for those can pass this package by.
"""
