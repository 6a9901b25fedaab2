"""What an interface string has besides its words: tags, keys, branches and plural forms."""
