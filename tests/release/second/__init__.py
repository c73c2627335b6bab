"""What the second release (commit 71e40b0) added to the promises of the first.

These tests use the public interface only, and pass on that release. Later versions may add to the
interface. Never edit a file in this folder: where a test fails, mend the package or add a
migration.

`interface.json` and `config_keys.txt` list the names that the release added or extended.
`stored/town` has three studies of synthetic data. For each, `stored/` has the release's result,
less the files that are only for reading, and its sweep, with the table renamed `finished.csv`. The
sweep of `booked` lacks its last row. `tables.json` lists the columns of each workbook, and the
files and columns of a comparison of the three results.
"""

from pathlib import Path

STORED = Path(__file__).with_name("stored")
STUDIES = ("booked", "siting", "scenarios")
