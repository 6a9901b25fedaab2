"""The programs that rebuild the models which ship inside the package."""
