"""A report as one HTML page. All text from a user passes through `escape`."""
