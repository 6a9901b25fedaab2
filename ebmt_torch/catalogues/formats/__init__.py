"""PO, XLIFF, TMX and TBX files."""
