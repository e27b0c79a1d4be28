"""Text stays as it was written, and no code page is guessed."""

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from nstagger.text import read_text
from nstagger.training.config_files import read_tables


@given(
    name=st.text(st.characters(categories=["L", "N", "P", "S"])),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
)
@example(name="\u22121.h5", encoding="utf-8")
def test_unicode_comes_back_unchanged(tmp_path, name, encoding):
    (path := tmp_path / "a.toml").write_text(text := f'[data]\npath = "{name}"\n', encoding)
    assert read_text(path, 1 << 20) == text


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_any_line_end_is_one(tmp_path, end):
    (path := tmp_path / "a.txt").write_bytes(f"a{end}{end}b{end}".encode())
    assert read_text(path, 100) == "a\n\nb\n"


def test_a_path_in_a_code_page_is_refused_and_pasted_spaces_are_not(tmp_path):
    (path := tmp_path / "a.toml").write_text('[data]\nfile = "Łódź.h5"', "cp1250")
    with pytest.raises(ValueError, match=r"data\.file .* is not UTF-8"):
        read_tables(path)
    path.write_text('[data]\nfile\xa0=\xa0"a\xa0b.h5"', "utf-8")
    assert read_tables(path)["data"]["file"].endswith("a\xa0b.h5")
