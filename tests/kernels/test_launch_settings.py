"""The table of launch settings."""

import pytest

pytest.importorskip("triton")

from nstagger_kernels.triton_support import settings

SHIPPED = settings.SHIPPED.read_text()


@pytest.fixture
def own_table(tmp_path, monkeypatch):
    def use(text, encoding="utf-8"):
        (path := tmp_path / "own.csv").write_bytes(text.encode(encoding))
        monkeypatch.setenv("NSTAGGER_LAUNCH_TABLE", str(path))

    return use


@pytest.mark.parametrize(
    "saved",
    [
        str,
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
        lambda text: text.replace(",", " , "),
    ],
)
def test_later_rows_change_only_what_they_name(own_table, saved):
    shipped = settings.settings_for("sm_90", "mlp", "float16", 40)
    own_table(saved(SHIPPED + "\nsm_90,mlp,*float16,64,128,,,,8,,,\n"))
    tuned = shipped._replace(rows=128, warps=8)
    assert settings.settings_for("sm_90", "mlp", "float16", 40) == tuned != shipped
    for other in (
        ("sm_80", "mlp", "float16", 40),
        ("sm_90", "mlp", "float32", 40),
        ("sm_90", "mlp", "float16", 65),
    ):
        assert settings.settings_for(*other).warps == 4


@pytest.mark.parametrize(
    ("text", "encoding", "message"),
    [
        (SHIPPED.replace(",", ";"), "utf-8", "begins with architecture,kernel"),
        (SHIPPED, "utf-16", "UTF-8"),
        ("", "utf-8", "begins with"),
        (SHIPPED + "*,mlp,*,*,48,,,,,,,", "utf-8", "rows is '48'; give one of"),
        (SHIPPED + "*,mlp,*,*,,,,,,0,,", "utf-8", "stages is '0'; give 1 to 8"),
        (SHIPPED + "*,mlp,*,*,64", "utf-8", "expected 12 cells"),
        (SHIPPED + "*,mpl,*,*,64,,,,,,,", "utf-8", "kernel is 'mpl'"),
        (SHIPPED + "*,mlp,bf16,*,64,,,,,,,", "utf-8", "precision is 'bf16'"),
        (SHIPPED + "*,mlp,*,48,64,,,,,,,", "utf-8", "width is '48'"),
        (SHIPPED + "H100,mlp,*,*,64,,,,,,,", "utf-8", "architecture is 'H100'"),
        (SHIPPED.splitlines()[0], "utf-8", "no rows, columns"),
    ],
    ids=range(11),
)
def test_a_bad_table_names_its_fault(own_table, text, encoding, message):
    own_table(text, encoding)
    with pytest.raises(ValueError, match=message):
        settings.settings_for("sm_90", "mlp", "float32", 64)


def test_warps_that_gave_wrong_gradients_are_refused(own_table):
    own_table(SHIPPED + "\n*,mlp*,*,*,,,,,8,,,\n")
    assert settings.settings_for("sm_80", "mlp_backward", "float32", 64).warps == 8
    with pytest.raises(ValueError, match="at most 4"):
        settings.settings_for("sm_90", "mlp_backward", "float32", 64)
