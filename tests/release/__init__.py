"""What release 0.1.0 (commit 36f90a1) promised to programs and to stored files.

These tests use the public interface only, and pass on that release. Later versions may add to the
interface. Never edit a file in this folder: where a test fails, mend the package or add a
migration.

`interface.json` and `config_keys.txt` list the release's names. `stored/` has configs, a result of
`stored/town` less the files that are only for reading, and a sweep that was killed as it wrote its
fourth row. All of the data is synthetic.
"""

from pathlib import Path

STORED = Path(__file__).with_name("stored")
