"""LAMMPS's fixes, computes and scripts with a model: each is right, or is refused before it runs."""

from functools import cache

import numpy as np
import pytest
import torch
from ase import Atoms
from helpers import assert_same, model_of, randomised

from torchace import ACE, InputConfig, ModelConfig
from torchace.simulate import attach_to_lammps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BOX = """
    clear
    units metal
    atom_style {style}
    atom_modify map yes
    lattice fcc 3.6
    region box block 0 2 0 1 0 1
    create_box 2 box
    create_atoms 1 box
    mass * 10
    set atom 2*4 type 2
    displace_atoms all random 0.1 0.1 0.1 3 units box
"""


@cache
def gentle(**options):
    inputs = {name: InputConfig() for name in options.pop("inputs", ())}
    model = randomised(
        ACE(ModelConfig(("H", "O"), 3.5, r0=2.0, max_degree=(4, 3), inputs=inputs, **options), ["energy"])
    )
    with torch.no_grad():
        for weight in model.parameters():
            weight *= 0.05
    return model


@pytest.fixture
def attached(lammps, tmp_path, monkeypatch):
    """A function that makes eight atoms, runs some commands, and attaches a model."""
    monkeypatch.chdir(tmp_path)

    def attach(before="", model=None, style="atomic", **options):
        lammps.commands_string(BOX.format(style=style) + before)
        attach_to_lammps(lammps, model or gentle(), ["H", "O"], **options)
        return lammps

    yield attach
    lammps.command("clear")


def atoms_in(lmp):
    count, (low, high, *_) = lmp.get_natoms(), lmp.extract_box()
    numbers = np.array([0, 1, 8])[lmp.numpy.extract_atom("type")[:count]]
    return Atoms(numbers, lmp.numpy.extract_atom("x")[:count], cell=np.subtract(high, low), pbc=True)


def energy_in(lmp):
    return float(gentle().predict(atoms_in(lmp))["energy"])


@pytest.mark.parametrize("is_early", [False, True])
@pytest.mark.parametrize("style", ["gcmc 1 0 10 1 1 0.1 0 0.3 # moves", "atom/swap 1 10 1 0.1 ke no types 1 2"])
def test_cold_monte_carlo_only_lowers_the_models_energy(attached, style, is_early):
    fix = f"fix mc all {style}"
    lmp = attached(fix * is_early)
    lmp.command(fix * (not is_early))
    energies = [energy_in(lmp)]
    for _ in range(3):
        lmp.command("run 1")
        energies.append(energy_in(lmp))
    assert np.diff(energies).max() < 1e-4 and energies[-1] < energies[0] - 1e-3
    assert 0 < lmp.extract_fix("mc", 0, 1, 1) < lmp.extract_fix("mc", 0, 1, 0)


@pytest.mark.parametrize(("mu", "count"), [(-2.5, 8), (-3.5, 0)])
def test_atoms_are_deleted_if_the_reservoir_is_below_their_energy(attached, mu, count):
    model = ACE(ModelConfig(("H", "O"), 3.5, max_degree=(1,)), ["energy"])
    with torch.no_grad():
        weight = model.heads["energy"].contraction.expansions[0].weight.zero_()
        weight[:, 0] = -3.0
    lmp = attached("set atom * type 1", model)
    lmp.commands_list([f"fix mc all gcmc 1 20 0 1 1 100 {mu} 0 max 8", "run 3"])
    assert lmp.get_natoms() == count


def test_widom_has_the_energy_of_an_insertion(attached):
    lmp = attached("region spot block 1.799 1.801 1.799 1.801 1.799 1.801 units box")
    lmp.commands_list(["fix w all widom 1 2 2 1 3000 region spot", "run 1"])
    added = gentle().predict(atoms_in(lmp) + Atoms("O", [[1.8] * 3]))["energy"] - energy_in(lmp)
    assert lmp.extract_fix("w", 0, 1, 0) == pytest.approx(added, rel=0.01)


@pytest.mark.parametrize("is_early", [False, True])
@pytest.mark.parametrize(
    "line",
    [
        "fix x all numdiff 1 1e-4",
        "fix x all numdiff/virial 1 1e-4",
        "compute x all born/matrix numdiff 1e-4 thermo_press",
        "compute x all group/group all",
        "compute x all stress/mop x 1.0 conf",
        "compute x all pe/tally all",
        "compute x all pair/local eng",
        "compute x all centroid/stress/atom NULL",
    ],
)
def test_what_cannot_see_the_model_is_refused_until_it_is_removed(attached, line, is_early):
    kind, _, _, style, *_ = line.split()
    lmp = attached(f"pair_style zero 3\npair_coeff * *\n{line}" * is_early)
    with pytest.raises(ValueError, match=f"{style} .*un{kind} x"):
        lmp.commands_list([line * (not is_early), "run 2", "reset_timestep 7"])
    assert lmp.extract_global("ntimestep") == 0
    lmp.commands_list([f"un{kind} x", "run 2"])


def test_a_sum_over_the_pair_style_is_refused_unless_the_user_has_one(attached):
    lmp = attached()
    lmp.commands_list(["compute d all pair/local dist", "compute both all pe pair fix", "run 0"])
    with pytest.raises(ValueError, match="born/matrix asks the pair style"):
        lmp.command("compute x all born/matrix")
    with pytest.raises(ValueError, match="add 'fix'"):
        lmp.commands_list(["compute x all pe pair", "run 0"])
    lmp.commands_list(["pair_style soft 3", "pair_coeff * * 1", "thermo_style custom pe c_x", "run 0"])
    assert lmp.last_thermo()["PotEng"] - lmp.last_thermo()["c_x"] == pytest.approx(energy_in(lmp))


def test_an_early_sum_is_named_only_if_it_lacks_the_model(attached):
    attached("compute x all pe/atom\ncompute y all stress/atom NULL\nfix f all npt temp 1 1 1 iso 0 0 1").command(
        "run 0"
    )
    with pytest.warns(UserWarning, match="ID x"):
        attached("compute x all stress/atom NULL pair").command("run 0")


@pytest.mark.parametrize(
    "script",
    [
        "include inner.in",
        "jump inner.in",
        'if "1 > 2" then "quit" elif "2 > 1" "fix x all numdiff 1 1e-4" "run 1" else "quit"',
        "variable s index numdiff\nfix x all &\n  ${s} 1 1e-4\nrun 1",
        "partition yes 1 fix x all numdiff 1 1e-4\nrun 1",
        'run 2 every 1 "fix x all numdiff 1 1e-4"',
    ],
)
def test_no_way_through_a_script_escapes_the_check(attached, tmp_path, script):
    (tmp_path / "inner.in").write_text("fix x all numdiff 1 1e-4\nrun 1")
    (tmp_path / "outer.in").write_text(script)
    with pytest.raises(ValueError, match="numdiff"):
        attached().file("outer.in")


LOOPS = '''
label outer  # a comment with a $ and a ' in it
variable a loop 3
  label inner
  variable b index 1 2 3 4
  if "$b > $a" then "jump SELF out" "print skipped append ${out}" &
     elif "$b == 2" "print 'two # $a' append ${out}" &
     else "variable c equal 10*$a+$b" "print $c append ${out}"
  next b
  jump SELF inner
  label out
  variable b delete
next a
jump SELF outer
include more.in
print """last
  # lines""" append ${out}
'''


def test_a_script_takes_the_same_course_as_in_lammps_itself(attached, tmp_path):
    (tmp_path / "loops.in").write_text(LOOPS)
    (tmp_path / "more.in").write_text("jump SELF end\nprint no append ${out}\nlabel end\nprint yes append ${out}\n")
    lmp = attached()
    lmp.commands_list(["variable out string ours", "include loops.in", "variable out string theirs"])
    type(lmp).file(lmp, "loops.in")
    assert (tmp_path / "ours").read_text() == (tmp_path / "theirs").read_text()
    assert "31\ntwo # 3\n33\nyes\nlast" in (tmp_path / "ours").read_text()


@pytest.mark.parametrize("kind", [None, "two layers, spins, charges"])
def test_the_energies_and_stresses_of_atoms_add_up_in_a_minimisation(attached, kind):
    lmp = attached("set group all spin/atom/random 1 0.7", kind and model_of(kind), "hybrid charge spin")
    lmp.commands_string("""
        compute e all pe/atom
        compute s all stress/atom NULL virial
        compute sum all reduce sum c_e c_s[1] c_s[5]
        thermo_style custom pe pxx pxz vol c_sum[*]
        min_style cg
        minimize 0 0 2 4
    """)
    energy, xx, xz, volume, *sums = lmp.last_thermo().values()
    assert sums == pytest.approx([energy, -xx * volume, -xz * volume], rel=1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        "neighbor 0.3 multi\ncomm_modify mode multi reduce/multi",
        "comm_modify cutoff 1",
        "neighbor 0.5 bin\nneigh_modify once yes",
        "neighbor 0.5 bin\nneigh_modify every 100 check no",
    ],
)
def test_the_ghosts_reach_the_cutoff_whatever_is_set(attached, settings):
    lmp = attached()
    lmp.commands_string(f"pair_style soft 1\npair_coeff * * 0\n{settings}")
    lmp.commands_list(["fix drift all move linear 300 200 0 units box", "run 10"])
    assert lmp.get_thermo("pe") == pytest.approx(energy_in(lmp))


@pytest.mark.parametrize("kind", ["spin-orbit", "noncollinear", "collinear, charges", "two layers, spins, charges"])
def test_moments_and_charges_reach_the_model(attached, kind):
    model, random = model_of(kind), np.random.default_rng(0)
    charges, moments = random.normal(0, 0.5, 8), random.normal(0, 0.7, (8, 3))
    moments[:, :2] *= "collinear," not in kind
    lines = (f"set atom {k + 1} spin/atom {np.linalg.norm(m)} {m[0]} {m[1]} {m[2]}" for k, m in enumerate(moments))
    lmp = attached("atom_modify sort 0 0\n" + "\n".join(lines), model, "hybrid charge spin")
    lmp.commands_list([*(f"set atom {k + 1} charge {q}" for k, q in enumerate(charges)), "run 0"])
    atoms = atoms_in(lmp)
    atoms.arrays |= {"initial_magmoms": moments, "initial_charges": charges}
    expected = model.predict(atoms, ["energy", "forces"])
    assert_same(lmp.get_thermo("pe"), expected["energy"])
    assert_same(lmp.numpy.extract_atom("f")[:8], expected["forces"])


def test_whatever_would_turn_the_moments_is_named(attached):
    def magnet(before=""):
        return attached(f"set group all spin/atom/random 1 0.7\n{before}", model_of("noncollinear"), "spin")

    with pytest.raises(ValueError, match="nve/spin"):
        magnet().commands_list(["fix x all nve/spin lattice frozen", "run 1"])
    with pytest.raises(ValueError, match="no torques"):
        magnet().commands_list(["min_style spin", "minimize 0 0 1 1"])
    with pytest.warns(UserWarning, match="no torques"):
        magnet("min_style spin").commands_list(["fix b all precession/spin zeeman 1 0 0 1", "minimize 0 0 1 1"])


def test_the_total_charge_is_that_of_the_whole_box(attached):
    model = gentle(inputs=("total_charge",))
    lmp = attached(model=model, total_charge=2)
    lmp.command("run 0")
    atoms = atoms_in(lmp)
    neutral, atoms.info["total_charge"] = model.predict(atoms)["energy"], 2
    assert_same(lmp.get_thermo("pe") - neutral, model.predict(atoms)["energy"] - neutral)


def test_an_error_of_the_model_ends_a_script(attached):
    lmp = attached("set atom 1*2 x 1 y 1 z 1\nfix f all npt temp 1 1 1 iso 0 0 1")
    with pytest.raises(ValueError, match="overlap"):
        lmp.commands_list(["run 5", "reset_timestep 70"])
    assert lmp.extract_global("ntimestep") < 2


def test_a_hook_is_not_skipped_in_silence(attached):
    lmp = attached()
    with gentle().register_forward_hook(lambda *_: None), pytest.raises(ValueError, match="hooks"):
        lmp.command("run 0")


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", "pair_style soft 1\npair_coeff * * 0"),
        ("neighbor 5 bin", "pair_style none"),
        ("", "pair_style zero 1\npair_coeff * *\nneighbor 5 bin"),
        ("group first type 1\natom_modify first first\ncomm_modify group first", ""),
    ],
)
def test_the_ghosts_last_until_lammps_renews_them(attached, before, after):
    """The atoms move by less than half of LAMMPS's skin, and one from beyond the ghosts comes within the cutoff."""
    lmp = attached(f"set atom 1 x 0.05 y 0 z 0\nset atom 5 x 3.1 y 0 z 0\n{before}")
    lmp.commands_string(f"{after}\ngroup left id 1\ngroup right id 5")
    lmp.commands_list(["fix l left move linear -90 0 0 units box", "fix r right move linear 90 0 0 units box"])
    lmp.command("run 10")
    assert lmp.get_thermo("pe") == pytest.approx(energy_in(lmp), abs=1e-9)


def test_a_run_after_clear_is_refused_until_it_has_a_potential(attached):
    lmp = attached()
    with pytest.raises(ValueError, match="'clear' has removed the model"):
        lmp.commands_list(["write_restart state", "clear", "read_restart state", "run 0"])
    lmp.commands_list(["pair_style soft 1", "pair_coeff * * 0", "run 0"])


def test_a_replicated_box_has_the_energy_of_all_its_cells(attached):
    lmp = attached(model=gentle(inputs=("total_charge",)), total_charge=1)
    lmp.commands_list(["fix move all nve", "run 0"])
    energy = lmp.get_thermo("pe")
    lmp.commands_list(["replicate 1 2 1", "run 0"])
    assert_same(lmp.get_thermo("pe"), 2 * energy)
    with pytest.raises(ValueError, match="fixes hold before the model"):
        lmp.commands_list(["fix hold all setforce 0 0 0", "replicate 1 2 1"])


def test_a_data_file_can_be_read_before_the_model_is_attached(attached):
    lmp = attached()
    lmp.commands_list(["write_data out.data # at the end", "clear", "units metal", "read_data out.data"])
    assert lmp.get_natoms() == 8


def test_an_insertion_on_top_of_an_atom_has_no_weight(attached):
    lmp = attached("set atom 1 x 1 y 1 z 1\nregion spot block 1.001 1.002 1.001 1.002 1.001 1.002 units box")
    lmp.commands_list(["fix w all widom 1 2 2 1 3000 region spot", "run 2"])
    assert lmp.extract_fix("w", 0, 1, 1) == 0
    assert lmp.get_thermo("pe") == pytest.approx(energy_in(lmp))
    with pytest.raises(ValueError, match="overlap"):
        lmp.commands_list(["set atom 2 x 1 y 1 z 1", "run 1"])


def test_only_those_early_fixes_are_named_that_can_miss_the_model(attached):
    with pytest.warns(UserWarning, match="the fixes mean come before"):
        attached("compute travelled all msd\nfix move all nve\nfix mean all ave/time 1 1 1 c_thermo_pe")


@pytest.mark.parametrize(
    "line", ["variable e equal 2*epair", 'fix out all print 1 "$(evdwl)"', "thermo_style custom epair"]
)
def test_a_use_of_the_pair_energy_is_named(attached, line):
    lmp = attached()
    lmp.commands_list(["variable epair equal pe", "variable twice equal 2*v_epair", 'print "epair"'])
    with pytest.warns(UserWarning, match="leave out the model"):
        lmp.command(line)
