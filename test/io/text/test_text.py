import os

import pytest

from simsync_ros.errors import InputError
from simsync_ros.io.text.decoding import number, read_text, rows
from simsync_ros.io.text.tables import stamp_ns, stamp_text


def test_rows_keep_the_line_numbers_of_the_file():
    text = "# comment\n\n1 2\t3\n;;\n4, 5,6,, # note\n% other\n'7';8;;9\n"
    assert list(rows(text)) == [
        (3, ["1", "2", "3"]),
        (5, ["4", "5", "6"]),
        (7, ["7", "8", "", "9"]),
    ]


@pytest.mark.parametrize("line", ["1,5 2,5", "1,5;2.5", '"1,5","2,5"', '"1,5",2'])
def test_a_decimal_comma_never_splits_a_number(line):
    ((_, fields),) = rows(line)
    with pytest.raises(InputError, match=r"a\.txt, line 4: '1,5' has a comma"):
        number(fields[0], "a.txt", 4)


@pytest.mark.parametrize("separator", [";", "\t", " ; "])
def test_decimal_commas_between_semicolons_or_tabs_are_read(separator):
    text = 'x|y\n-1,250|"2,5e-3"\n7|0,125\n3,5'.replace("|", separator)
    found = [fields for _, fields in rows(text)]
    assert found == [["x", "y"], ["-1.250", "2.5e-3"], ["7", "0.125"], ["3.5"]]


def test_commas_that_could_all_group_thousands_are_refused():
    (_, fields), _ = rows("1,250;12\n-30,000;7")
    with pytest.raises(InputError, match="'1,250' has a comma"):
        number(fields[0], "a.txt", 1)


@pytest.mark.parametrize("field", ["nan", "-inf", "1e999", "1_0", "1.2.3", "12m"])
def test_only_finite_numbers_pass(field):
    with pytest.raises(InputError, match="not a finite number"):
        number(field, "a.txt", 1)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    (tmp_path / "huge").touch()
    os.truncate(tmp_path / "huge", 10**11)
    with pytest.raises(InputError, match="limit of 2 MB"):
        read_text(tmp_path / "huge", 2_000_000)


@pytest.mark.parametrize(("limit", "fits"), [(6, True), (5, False)])
def test_a_pipe_is_read_up_to_the_limit(limit, fits):
    reader, writer = os.pipe()
    os.write(writer, b"1 2 3\n")
    os.close(writer)
    with open(reader):
        if fits:
            assert read_text(f"/dev/fd/{reader}", limit) == "1 2 3\n"
        else:
            with pytest.raises(InputError, match="limit"):
                read_text(f"/dev/fd/{reader}", limit)


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"PK\3\4\0\0\0\0\0", "not a text file"), ("1 2".encode("utf-16")[:-1], "cut short")],
)
def test_what_is_not_text_is_named(tmp_path, data, cause):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "file", 100)


@pytest.mark.parametrize("text", ["1305031102.175304", "1403636579.763555584", "0.000000"])
def test_stamps_keep_every_digit(text):
    assert stamp_text(stamp_ns(text, "a.txt", 1)) == text


def test_a_date_in_nanoseconds_is_read_and_one_in_milliseconds_refused():
    assert stamp_ns("1403636579763555584", "a.txt", 1) == 1403636579763555584
    with pytest.raises(InputError, match="not a time in seconds"):
        stamp_ns("1403636579763", "a.txt", 1)
