import pytest

from simsync_ros.errors import InputError
from simsync_ros.io.formats.index import read_index

ROWS = [(1.5, "rgb/a.png"), (2.25, "my walk/b 2.JPG")]


def read(tmp_path, text, **options):
    (tmp_path / "rgb.txt").write_text(text)
    entries = read_index(tmp_path / "rgb.txt", tmp_path, **options)
    return [(stamp / 1e9, path.relative_to(tmp_path).as_posix()) for stamp, path in entries]


@pytest.mark.parametrize("separator", [" ", ",", ", ", ";", "\t"])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{t}|{name}"),
        ("", "{name}|{t}"),
        ("", '"{name}"|{t}'),
        ("", "{t}|{name}|8.3"),
        ("", "{t}|{name}|{t}|depth/a.png"),
        ("filename|timestamp|exposure", "{name}|{t}|8.3"),
        ("# Frame|Time|File", "7|{t}|{name}"),
        ("exposure|file|timestamp [ms]", "8.3|{name}|{ms}"),
        ("#timestamp_ns|file", "{ms}000000|{name}"),
    ],
)
def test_the_stamp_and_the_name_are_found_in_any_column(tmp_path, header, row, separator):
    rows = [row.format(t=t, ms=round(1000 * t), name=name) for t, name in ROWS]
    assert read(tmp_path, "\n".join([header, *rows]).replace("|", separator)) == ROWS


def test_a_name_may_hold_a_comma_and_a_layout_may_fix_the_unit(tmp_path):
    assert read(tmp_path, "1.5 walk, day 2/a.png") == [(1.5, "walk, day 2/a.png")]
    assert read(tmp_path, "50000000,a.png", unit_ns=1) == [(0.05, "a.png")]


@pytest.mark.parametrize("row", ["0 1.5 a.png", "a.png,1.5,8.3", "0;a.png;1.5"])
def test_a_stamp_that_could_be_another_column_is_not_guessed(tmp_path, row):
    with pytest.raises(InputError, match="line 1: several columns could be the stamp"):
        read(tmp_path, row)


def test_a_line_past_the_limit_is_refused(tmp_path):
    with pytest.raises(InputError, match="limit of 5000 characters"):
        read(tmp_path, "1 " * 3000 + "a.png")
