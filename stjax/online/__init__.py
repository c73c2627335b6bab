"""Book requests one at a time, as they arrive, and score that against hindsight."""
