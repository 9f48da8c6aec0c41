import inspect
from pathlib import Path

import pytest

import rwjax as rw
from rwjax.cli import main
from rwjax.cli.sections import DataSection

MODEL = '[model]\nkind = "lattice"\n'


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("Hours,n,Who\n0,5,me\n6,8,you\n", [], ["as measurements", "from column 'Hours', in h", "'Who'", "6      8"]),
        ("t,A,B\n0,5,7\n", ["--value", "A", "--value", 3, "--replicates", "mean"], ["0      6"]),
        ("x,y,status\n1,2,A\n3,4,D\n", ["--where", "status=D", "--scale", 2], ["as coordinates", "1 rows", "6  8"]),
        ("t,n,Room,r\n0,5,70,9\n", ["--parameters", "K=3", "--parameters", "r"], ["K  r\n", "70  9\n"]),
        ("from,to,weight\na,b,1\n", [], ["as edges", "Warning: ", "a      b"]),
    ],
)
def test_the_account_and_the_first_rows_are_printed(command, text, options, expected):
    Path("data.csv").write_text(text)
    outcome = command("read", "data.csv", *options)
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    assert [part for part in expected if part not in outcome.stdout] == []


def test_an_option_of_another_reader_is_refused(command):
    outcome = command("read", "data.csv", "--as", "edges", "--scale", 2)
    assert outcome.exit_code == 2 and "--scale is not for edges" in outcome.stderr


@pytest.mark.parametrize("entries", [["K="], ["=Room"], ["K=Room", "K=3"]])
def test_a_parameter_needs_one_name_and_one_column(command, entries):
    outcome = command("read", "data.csv", *(f"--parameters={entry}" for entry in entries))
    assert outcome.exit_code == 2 and "--parameters takes each parameter once" in outcome.stderr


def test_the_command_and_the_scenario_take_every_argument_of_the_readers():
    readers = rw.read_measurements, rw.read_coordinates, rw.read_edges
    arguments = [set(inspect.signature(reader).parameters) - {"path"} for reader in readers]
    assert {option.name for option in main.commands["read"].params} == {"files", "kind", "rows"}.union(*arguments)
    assert set(DataSection.model_fields) == arguments[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("b" + ".b" * 50_000 + " = 1", "too deeply"),
        ("[" + "'b' . " * 50_000 + "b]", "too deeply"),
        ("shape = " + "[" * 5000 + "]" * 5000, "too deeply"),
        ("move = " + "{ a = " * 5000 + "1" + " }" * 5000, "too deeply"),
        ("".join(f"a{k}.b.c.d.e.f.g.h.i.j = 1\n" for k in range(21_000)), "limit of 200,000 keys"),
        ("shape = " + "9" * 5000, "thousands of digits"),
    ],
    ids=["keys", "tables", "lists", "inline tables", "many keys", "long number"],
)
def test_a_scenario_beyond_the_limits_is_refused(command, text, message):
    outcome = command("run", "mine.toml", scenario=MODEL + text)
    assert outcome.exit_code == 2 and message in outcome.stderr


def test_brackets_and_points_in_text_count_for_no_limit(command):
    name = "[" * 20 + ".a" * 20
    scenario = f'# {name}\n{MODEL}shape = [4]\nspecies = ["{name}"]\nmove.p = 1\n[start]\ncount = 1\n[run]\ntimes = "x"'
    assert "run.times" in command("run", "mine.toml", scenario=scenario).stderr
