import csv

import pytest

from simsync_ros.cli.main import main


@pytest.mark.parametrize(
    ("name", "methods"),
    [("registration", 8), ("gmcr", 3), ("outlier-sweep", 3), ("false-loops", 3)],
)
def test_every_method_succeeds_with_few_outliers(tmp_path, name, methods):
    options = ["--quick", "--runs", "1", "--outliers", "20", "--out", str(tmp_path)]
    assert main(["reproduce", name, *options]) == 0
    rows = list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))
    assert len({row["method"] for row in rows}) == methods
    assert {row["success"] for row in rows} == {"True"}


def test_a_failure_is_counted_as_one(tmp_path):
    options = ["--runs", "1", "--outliers", "99", "--methods", "gnc-tls", "ransac"]
    assert main(["reproduce", "registration", *options, "--out", str(tmp_path)]) == 0
    rows = csv.DictReader((tmp_path / "registration.csv").read_text().splitlines())
    assert {row["success"] for row in rows} == {"False"}


def test_a_rate_that_is_no_percentage_is_refused(capsys):
    assert main(["reproduce", "false-loops", "--outliers", "100"]) == 2
    assert "from 0 to 99" in capsys.readouterr().err
