import csv
import sys

import pytest
from matplotlib.image import imread

from simsync_ros import experiments
from simsync_ros.cli.main import main

DICE = '''"""Throws dice."""
from simsync_ros.experiments.framework import Column, Panel, Report

RUNS = 5


def add_arguments(parser):
    parser.add_argument("--data", default="generated dice")


def run(study):
    rows = []
    for setting, rng in study.trials(sides=[6] if study.quick else [4, 6]):
        throw = rng.uniform(0, setting["sides"])
        rows.append({**setting, "method": "fair", "throw": throw, "ok": setting["run"] < 3})
        rows.append({**setting, "method": "lost", "throw": float("inf"), "ok": False})
    return Report(
        "Dice",
        rows,
        {"sides": "sides", "method": "method"},
        [Column("throw", "throw"), Column("ok", "success", "count")],
        [Panel("sides", "throw", log_y=True), Panel("method", "ok", "sides", {"sides": 6})],
        [f"Data: {study.options.data}."],
    )
'''


@pytest.fixture
def dice(tmp_path, monkeypatch):
    """Add an experiment by adding a file, and return a function that runs it."""
    (tmp_path / "games").mkdir()
    (tmp_path / "games/two_dice.py").write_text(DICE)
    monkeypatch.setattr(experiments, "__path__", [*experiments.__path__, str(tmp_path)])

    def run(*options):
        assert main(["reproduce", "two-dice", "--out", str(tmp_path / "out"), *options]) == 0
        with open(tmp_path / "out/two-dice.csv") as file:
            return [row for row in csv.DictReader(file) if row["method"] == "fair"]

    yield run
    for module in ("games", "games.two_dice"):
        sys.modules.pop(f"simsync_ros.experiments.{module}", None)


def test_writes_table_measurements_and_figure(dice, tmp_path, capsys):
    rows = dice("--data", r"my $\nonsense$ dice")
    table = (tmp_path / "out/two-dice.md").read_text()
    cells = [line.replace("|", " ").split() for line in table.splitlines()]
    median = sorted(float(row["throw"]) for row in rows if row["sides"] == "6")[2]
    assert ["6", "fair", f"{median:.3g}", "3/5"] in cells
    assert ["6", "lost", "inf", "0/5"] in cells
    assert r"Data: my $\nonsense$ dice." in table
    assert imread(tmp_path / "out/two-dice.png").std() > 0
    printed = capsys.readouterr()
    assert table in printed.out
    assert "10/10" in printed.err


def test_a_trial_depends_on_the_seed_and_not_on_the_other_trials(dice):
    full, quick, reseeded = dice("--runs", "3"), dice("--quick"), dice("--quick", "--seed", "1")
    assert len(full) == 6
    assert quick == full[3:5]
    assert len({row["throw"] for row in full + reseeded}) == 8


def test_help_lists_the_experiments(dice, capsys):
    with pytest.raises(SystemExit):
        main(["reproduce", "--help"])
    assert "Throws dice." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["--runs", "0"], "--runs"), (["--seed", "-1"], "--seed"), (["--mesh", "a"], "--mesh")],
)
def test_bad_options_get_one_line(dice, capsys, options, cause):
    assert main(["reproduce", "two-dice", *options]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_an_unknown_name_gets_the_known_ones(dice, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["reproduce", "cards"])
    assert "two-dice" in capsys.readouterr().err
