"""Many files and large ones: tiles, records and previews."""
