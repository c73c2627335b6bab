import io
import sys

import pytest

from stjax.cli import main


@pytest.mark.parametrize(
    ("stream", "arguments", "code"),
    [("stdout", ["init", "Łódź"], 0), ("stderr", ["check", "Łódź.toml"], 2)],
)
def test_a_letter_that_the_stream_lacks_is_escaped(tmp_path, monkeypatch, stream, arguments, code):
    written = io.BytesIO()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, stream, io.TextIOWrapper(written, "cp1252", write_through=True))
    assert main(arguments) == code
    assert r"\u0141ód\u017a" in written.getvalue().decode("cp1252")
