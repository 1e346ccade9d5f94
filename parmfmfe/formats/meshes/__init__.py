"""A reader for each mesh format. All return the `Contents` of `contents`."""
