"""From files to plain arrays: meshes, Eclipse decks and tables."""
