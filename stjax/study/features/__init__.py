"""The optional parts of a study. Each has a folder that is named after its key in a config."""
