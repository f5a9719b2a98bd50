"""Every command reads its flags in one way, and every released spelling keeps its meaning."""

import shlex
import subprocess
import sys
from dataclasses import replace

import pytest

from torchace.options.values import from_options
from torchace_training.cli import main
from torchace_training.cli.flags import command_line_options
from torchace_training.cli.program import COMMANDS

NEEDED = {
    "evaluate": "m.pt a.xyz",
    "predict": "m.pt a.xyz --out b.xyz",
    "export": "m.pt --out b.ts",
    "convert": "a.yace --out b.pt",
    "inspect": "a.xyz",
    "md": "m.pt a.xyz --time 1",
    "spectra": "m.pt a.xyz",
    "ipi": "m.pt a.xyz --port 1",
    "select": "m.pt a.xyz --count 1 --out b.xyz",
}

# A vertical bar ends the shortest abbreviation of a flag. Behind its words come any other flags that it needs.
READING = [
    ("--el|ements N No", "elements", (), ("N", "No")),
    ("--total-|charge -1", "total_charge", None, -1.0),
    ("--total_|charge 2", "total_charge", None, 2.0),
    ("--ce|ll 3 4 5", "cell", (), (3.0, 4.0, 5.0)),
]
SHORT_READING = [("--e|lements H", "elements", (), ("H",)), ("--c|ell 3", "cell", (), (3.0,)), *READING]
RELEASED = {
    "evaluate": [("--j|son", "json", False, True), *SHORT_READING],
    "predict": [("--o|ut 1", "out", "b.xyz", "1"), ("--u|ncertainty", "uncertainty", False, True), *SHORT_READING],
    "export": [
        ("--o|ut [a].ts", "out", "b.ts", "[a].ts"),
        ("--f|ormat metatomic", "format", None, "metatomic"),
        ("--b|atched", "batched", False, True),
    ],
    "convert": [
        ("--o|ut c.pt", "out", "b.pt", "c.pt"),
        ("--e|lements Cu Ni", "elements", None, ("Cu", "Ni")),
        ("--p|arameters a.snapparam", "parameters", None, "a.snapparam"),
    ],
    "inspect": [
        ("--o|ut b.xyz", "out", None, "b.xyz"),
        ("--moments-|as-input", "moments_as_input", False, True),
        ("--moments_|as_input", "moments_as_input", False, True),
        *SHORT_READING,
    ],
    "md": [
        ("--ou|t a.traj", "out", "run.traj", "a.traj"),
        ("--time| 1e-3", "time", 1.0, 0.001),
        ("--te|mperature 300", "temperature", None, 300.0),
        ("--times|tep .5", "timestep", None, 0.5),
        ("--en|semble nve", "ensemble", None, "nve"),
        ("--p|ressure -.5 --temperature 9", "pressure", None, -0.5),
        ("--fl|exible-cell --pressure 1 --temperature 9", "flexible_cell", False, True),
        ("--co|upling 2 --temperature 9", "coupling", None, 2.0),
        ("--eq|uilibrate 2 --temperature 9", "equilibrate", 0.0, 2.0),
        ("--i|nterval 4", "interval", None, 4.0),
        ("--mo|ve both", "move", "atoms", "both"),
        ("--da|mping 0 --move both", "damping", None, 0.0),
        ("--field| 0 -1 2", "field", None, (0.0, -1.0, 2.0)),
        ("--field-|wavenumber 9 --field 0 0 1", "field_wavenumber", None, 9.0),
        ("--max|-uncertainty 1", "max_uncertainty", None, 1.0),
        ("--a|llow-extrapolation", "allow_extrapolation", False, True),
        ("--s|eed 010", "seed", 0, 10),
        ("--mas|ses H=D 3=T", "masses", (), ("H=D", "3=T")),
        ("--r|esume", "resume", False, True),
        ("--ov|erwrite", "overwrite", False, True),
        *READING,
    ],
    "spectra": [
        ("--o|ut a.csv", "out", "spectrum.csv", "a.csv"),
        ("--ti|mestep 2", "timestep", None, 2.0),
        ("--te|mperature 300", "temperature", None, 300.0),
        ("--w|idth 5", "width", 20.0, 5.0),
        ("--me|asured a.csv", "measured", None, "a.csv"),
        ("--l|aser 532", "laser", None, 532.0),
        ("--v|dos", "vdos", False, True),
        ("--die|lectric", "dielectric", False, True),
        ("--ep|silon-infinity 2", "epsilon_infinity", None, 2.0),
        ("--ma|sses H=D", "masses", (), ("H=D",)),
        ("--n|o-relax", "relax", True, False),
        ("--dir|ection 1 -1 0", "direction", None, (1.0, -1.0, 0.0)),
        ("--p|honopy folder", "phonopy", None, "folder"),
        ("--s|upercell 1 2 3 --phonopy folder", "supercell", None, (1, 2, 3)),
        ("--c|ell 3", "cell", (), (3.0,)),
        *READING,
    ],
    "ipi": [
        ("--p|ort 31415", "port", 1, 31415),
        ("--u|nix 7 --port null", "unix", None, "7"),
        ("--ho|st node1", "host", "localhost", "node1"),
        ("--w|ait inf", "wait", 60.0, float("inf")),
        *SHORT_READING,
    ],
    "select": [
        ("--co|unt 5", "count", 1, 5),
        ("--o|ut c.xyz", "out", "b.xyz", "c.xyz"),
        ("--ta|rgets energy dipole", "targets", None, ("energy", "dipole")),
        ("--ev|ery 3", "every", 1, 3),
        *READING,
    ],
}


def read(line):
    """Return the arguments and the config of a command line."""
    name, *words = shlex.split(line)
    positional, options = command_line_options(COMMANDS[name], words)
    return COMMANDS[name].bound(positional), from_options(COMMANDS[name].config, options)


@pytest.mark.parametrize("name", RELEASED)
def test_released_flags_keep_their_spellings_and_defaults(name):
    for line, option, default, value in RELEASED[name]:
        flag, _, words = line.partition(" ")
        assert getattr(read(f"{name} {NEEDED[name]}")[1], option) == default
        for length in range(flag.index("|"), len(flag)):
            found = getattr(read(f"{name} {NEEDED[name]} {flag.replace('|', '')[:length]} {words}")[1], option)
            assert repr(found) == repr(value), line


@pytest.mark.parametrize(
    "line",
    [
        "--time 1 --field 0 0 -1e-2 --masses H=D --overwrite a.pt b.pt s.xyz",
        "--overwrite a.pt --field 0 0 -0.01 b.pt --time=1 s.xyz --masses H=D",
        "--time 1 --overwrite --field 0 0 -0.01 --masses=H=D a.pt b.pt s.xyz",
        "--time 1 --overwrite --field 0 0 -0.01 --masses H=D -- a.pt b.pt s.xyz",
        "--time 2 --time 1 --overwrite --field 0 0 -0.01 --masses H=D --deb a.pt b.pt s.xyz",
    ],
)
def test_flags_may_stand_before_and_between_the_arguments(line):
    arguments, config = read(f"md {line}")
    assert arguments == [["a.pt", "b.pt"], "s.xyz"]
    assert config == replace(read(f"md {NEEDED['md']}")[1], field=(0, 0, -0.01), masses=("H=D",), overwrite=True)


@pytest.mark.parametrize("name", ["evaluate", "inspect"])
def test_labels_are_described_as_for_train(name):
    config = read(f"{name} {NEEDED[name]} --properties.dipole.unit D --properties.forces.sign -1")[1]
    assert (config.properties["dipole"].unit, config.properties["forces"].sign) == ("D", -1)


@pytest.mark.parametrize("name", [name for name in COMMANDS if name != "convert"])
def test_every_command_with_a_model_takes_terms(name):
    rest = NEEDED.get(name, "a.yaml")
    arguments, config = read(f"{name} --term a.py:A --term=b.c:B --terms d:D e:E {rest}")
    assert config.terms == ("a.py:A", "b.c:B", "d:D", "e:E") and arguments == read(f"{name} {rest}")[0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("md m.pt a.xyz", "--time must be given. How long to run, in ps."),
        ("md m.pt --time 1", "md needs the arguments MODEL... STRUCTURE, but got only m.pt"),
        ("md m.pt a.xyz --time soon", "time is 'soon'; expected a number"),
        ("md m.pt a.xyz --tim 1", "--tim is ambiguous; it could be --time or --timestep"),
        ("md m.pt a.xyz --time 1 --temprature 9", "did you mean 'temperature'?"),
        ("md m.pt a.xyz --time 1 --field 0 1", "field is [0.0, 1.0]; expected 3 numbers"),
        ("md m.pt a.xyz --time 1 --damping 1", "--damping acts on the spins, so it needs --move spins or --move both"),
        ("md m.pt a.xyz --time 1 --resume --overwrite", "give only one of them"),
        ("spectra m.pt a.xyz --no-relax=1", "--no-relax takes no value"),
        ("export m.pt a.xyz --out a.ts", "unrecognized arguments: a.xyz"),
        ("predict m.pt a.xyz -o b.xyz", "unrecognized argument -o"),
        ("predict --elements H O m.pt a.xyz --out b.xyz", "A flag of several words takes all that follow it"),
        ("ipi m.pt a.xyz", "either as --unix or as --port"),
        ("ipi m.pt a.xyz --port 0", "--port 0 is no port number"),
    ],
)
def test_a_mistake_gets_one_line(line, message, capsys):
    assert main(line.split()) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error


@pytest.mark.parametrize("name", NEEDED)
def test_the_help_describes_every_option(name, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    assert main([name, "--help"]) == 0
    text = capsys.readouterr().out
    assert max(map(len, text.splitlines())) <= 100 and "`" not in text
    for option in COMMANDS[name].options.members().values():
        assert option.help and option.help.partition("`")[0] in " ".join(text.split()), option.name


def test_no_help_waits_for_torch():
    program = (
        "import sys; from torchace_training.cli.program import COMMANDS, main\n"
        "for name in COMMANDS: main([name, '-h'])\n"
        "assert 'torch' not in sys.modules"
    )
    assert "--model.cutoff" in subprocess.check_output([sys.executable, "-c", program], text=True)
