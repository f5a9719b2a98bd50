"""The outputs of other codes for given frames, cut down to the lines that matter. The layouts follow their manuals."""

import json

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator

from torchace.polarization import VACUUM_PERMITTIVITY

KBAR = 1000 * units.bar
FORCE = units.Hartree / units.Bohr
POLARIZABILITY = units.Bohr**2 / units.Hartree


def frames(count=4, periodic=True, charge=0):
    """Of one water molecule, with random labels."""
    random, made = np.random.default_rng(0), []
    for _ in range(count):
        positions = np.array([[1, 1, 1], [2, 1.1, 1.2], [0.8, 1.9, 1.1]]) + 0.05 * random.normal(size=(3, 3))
        cell = [[5, 0, 0], [1, 6, 0], [0.5, -1, 7]] if periodic else None
        atoms = Atoms("OH2", positions.round(5), cell=cell, pbc=periodic, info={"total_charge": charge})
        tensor = random.normal(size=(3, 3))
        atoms.info["polarizability"] = 0.02 * tensor @ tensor.T
        atoms.arrays["born_effective_charges"] = random.normal(size=(3, 9))
        atoms.calc = SinglePointCalculator(
            atoms,
            energy=random.normal() - 14,
            forces=random.normal(size=(3, 3)),
            stress=0.01 * random.normal(size=6),
            dipole=random.normal(size=3),
            charges=random.normal(size=3),
            magmoms=random.normal(size=3),
        )
        made.append(atoms)
    return made


def rows(table, start="", end="", form="14.8f"):
    """`start` and `end` may hold {n}, the row's number from 1, and {symbol}."""
    lines = []
    for n, row in enumerate(np.atleast_2d(table), start=1):
        words = {"n": n, "i": n - 1, "symbol": "OHH"[n - 1], "z": (8, 1, 1)[n - 1], "axis": "xyz"[n - 1]}
        lines.append(start.format(**words) + " ".join(f"{x:{form}}" for x in row) + end.format(**words) + "\n")
    return "".join(lines)


def epsilon(atoms):
    return np.eye(3) + atoms.info["polarizability"] / (VACUUM_PERMITTIVITY * atoms.get_volume())


def outcar(frames, ibrion=0, dipole_unit="|e|", masses="16.00  1.00", with_tensors=False):
    text = f""" vasp.6.3.0 20Jan22 complex
 POTCAR:    PAW_PBE O 08Apr2002
 POTCAR:    PAW_PBE H 15Jun2001
 POTCAR:    PAW_PBE O 08Apr2002
   POMASS =   16.000; ZVAL   =    6.000    mass and valenz
   ions per type =               1   2
   NELM   =     60;   NELMIN=  2
   IBRION =      {ibrion}    ionic relax
   POTIM  = 0.5000    time-step for ionic-motion
   POMASS =  {masses}
   ZVAL   =   6.00  1.00
   NELECT =       {8 - frames[0].info["total_charge"]}.0000    total number of electrons
"""
    for n, atoms in enumerate(frames, start=1):
        results, sign = atoms.calc.results, 1 if dipole_unit == "|e|" else -1
        text += f"------- Iteration {n:4}(   1)  -------\n\n magnetization (x)\n\n# of ion  s  tot\n-----\n"
        text += rows(np.column_stack([np.zeros(3), results["magmoms"]]), "  {n} ") + "-----\n"
        text += rows(sign * (results["dipole"] - 3), " Ionic dipole moment: p[ion]=(", f" ) {dipole_unit} Angst")
        text += rows(sign * np.full(3, 3), " Total electronic dipole moment: p[elc]=(", f" ) {dipole_unit} Angst")
        text += rows(-results["stress"][[0, 1, 2, 5, 3, 4]] / KBAR, "  in kB ")
        text += "      direct lattice vectors        reciprocal lattice vectors\n" + rows(atoms.cell, end=" 0.1 0 0")
        text += " POSITION          TOTAL-FORCE (eV/Angst)\n -----\n" + rows(np.c_[atoms.positions, results["forces"]])
        text += f"""  FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)
  -----
  free  energy   TOTEN  =  {results["energy"] - 0.25:.8f} eV

  energy  without entropy=  1.0  energy(sigma->0) =  {results["energy"]:.8f}
"""
    if with_tensors:
        text += "------- Iteration    1(   1)  -------\n"
        text += " MACROSCOPIC STATIC DIELECTRIC TENSOR (including local field effects in DFT)\n ---\n"
        text += rows(epsilon(frames[0])) + " MACROSCOPIC STATIC DIELECTRIC TENSOR IONIC CONTRIBUTION\n ---\n"
        text += rows(np.eye(3)) + " BORN EFFECTIVE CHARGES (including local field effects) (in |e|)\n ---\n"
        for n, born in enumerate(frames[0].arrays["born_effective_charges"], start=1):
            text += f" ion {n}\n" + rows(born.reshape(3, 3), "  {n} ")
    return text + " General timing and accounting informations for this job:\n"


def vasprun(frames, pressure=10.0):
    def varray(name, table):
        return f'<varray name="{name}">\n{rows(table, "<v>", "</v>")}</varray>\n'

    def energy(free, extrapolated):
        return f'<energy><i name="e_fr_energy">{free}</i><i name="e_0_energy">{extrapolated}</i></energy>\n'

    text = f"""<?xml version="1.0" encoding="ISO-8859-1"?>
<modeling>
<parameters><i name="IBRION">0</i><i name="POTIM">0.5</i><i name="PSTRESS">{pressure}</i></parameters>
<atominfo><array name="atomtypes"><set>
<rc><c>1</c><c>O </c><c>16.0</c><c>6.0</c></rc><rc><c>2</c><c>H </c><c>1.0</c><c>1.0</c></rc>
</set></array></atominfo>
"""
    for atoms in frames:
        free = atoms.get_potential_energy() - 0.25
        text += f"<calculation><scstep>{energy(1.0, 1.25)}</scstep><structure><crystal>{varray('basis', atoms.cell)}"
        text += f"</crystal>{varray('positions', atoms.get_scaled_positions(wrap=False))}</structure>"
        text += varray("forces", atoms.get_forces()) + varray("stress", -atoms.get_stress(voigt=False) / KBAR)
        text += energy(free + pressure * KBAR * atoms.get_volume(), 0.0) + varray("epsilon", epsilon(atoms))
        born = (rows(own.reshape(3, 3), "<v>", "</v>") for own in atoms.arrays["born_effective_charges"])
        text += f'<array name="born_charges"><set>{"</set><set>".join(born)}</set></array></calculation>\n'
    return text + "</modeling>\n"


def ml_ab(frames):
    def section(title, body):
        return f"{'=' * 50}\n     {title}\n{'-' * 50}\n{body}"

    text = f" 1.0 Version\n{'*' * 50}\n     The number of configurations\n{'-' * 50}\n {len(frames)}\n"
    for n, atoms in enumerate(frames, start=1):
        pressure = -atoms.get_stress()[[0, 1, 2, 5, 3, 4]] / KBAR
        text += f"{'*' * 50}\n     Configuration num. {n}\n" + section("System name", "Atoms of water\n")
        text += section("Atom types and atom numbers", " O 1\n H 2\n")
        text += section("Primitive lattice vectors (ang.)", rows(atoms.cell))
        text += section("Atomic positions (ang.)", rows(atoms.positions))
        text += section("Total energy (eV)", rows(atoms.get_potential_energy()))
        text += section("Forces (eV ang.^-1)", rows(atoms.get_forces())) + section("Stress (kbar)", "")
        text += section("XX YY ZZ", rows(pressure[:3])) + section("XY YZ ZX", rows(pressure[3:]))
    return text


def orca(frames):
    text = "                 * O   R   C   A *\n"
    for atoms in frames:
        charge, origin = atoms.info["total_charge"], np.array([0.3, -0.2, 0.5])
        text += "CARTESIAN COORDINATES (ANGSTROEM)\n-----\n" + rows(atoms.positions, "  {symbol} ") + "\n"
        text += f" Total Charge           Charge          ....    {charge}\nMULLIKEN ATOMIC CHARGES\n-----\n"
        text += rows(atoms.get_charges()[:, None], "   {i} {symbol} : ") + "Sum of atomic charges\n"
        text += f"FINAL SINGLE POINT ENERGY  {atoms.get_potential_energy() / units.Hartree:.12f}\n"
        text += rows(origin / units.Bohr, "Position of electric origin     ... ")
        text += rows((atoms.get_dipole_moment() - charge * origin) / units.Bohr, "Total Dipole Moment    : ")
        text += "The raw cartesian tensor (atomic units):\n" + rows(atoms.info["polarizability"] / POLARIZABILITY)
        text += "\nCARTESIAN GRADIENT\n-----\n\n" + rows(-atoms.get_forces() / FORCE, "   {n}   {symbol}   : ") + "\n"
    return text + "     ****ORCA TERMINATED NORMALLY****\n"


def gaussian(frames):
    """One job for each frame. Its input orientation is turned against the standard one, and the forces with it."""
    dashes, text = " " + "-" * 69 + "\n", " Entering Gaussian System, Link 0=g16\n"
    turn = np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]])
    for atoms in frames:
        text += f" Charge = {atoms.info['total_charge']:2} Multiplicity = 1\n\n"
        for name, positions in (("Input", atoms.positions @ turn), ("Standard", atoms.positions)):
            text += f"{' ' * 25}{name} orientation:\n{dashes} Center\n Number\n{dashes}"
            text += rows(positions, "      {n}    {z}    0  ") + dashes
        text += (
            f" SCF Done:  E(RHF) =  {atoms.get_potential_energy() / units.Hartree:.10f}     A.U. after    7 cycles\n"
        )
        alpha = atoms.info["polarizability"] / POLARIZABILITY
        text += " SCF Polarizability for W=    0.000000:\n     1     2     3\n"
        text += "".join(rows(alpha[k, : k + 1], f"      {k + 1} ") for k in range(3))
        x, y, z = atoms.get_dipole_moment() / units.Debye
        text += " Dipole moment (field-independent basis, Debye):\n"
        text += f"    X= {x:19.7f}    Y= {y:19.7f}    Z= {z:19.7f}  Tot= {np.linalg.norm([x, y, z]):19.7f}\n"
        text += f"{dashes} Center     Atomic                   Forces (Hartrees/Bohr)\n Number     Number\n{dashes}"
        for n, (number, force) in enumerate(
            zip(atoms.numbers, atoms.get_forces() @ turn / FORCE, strict=True), start=1
        ):
            text += f"{n:7}{number:9}       " + "".join(f"{f:15.9f}" for f in force) + "\n"
        text += dashes + " Cartesian Forces:  Max 0.1 RMS 0.1\n Normal termination of Gaussian 16.\n"
    return text


def aims(frames):
    first = frames[0]
    text = "          Invoking FHI-aims ...\n  Input geometry:\n  | Unit cell:\n" + rows(first.cell, "  | ")
    text += "  | Atomic structure:\n  |   Atom  x [A]\n" + rows(first.positions, "  |    {n}: Species {symbol} ") + "\n"
    for n, atoms in enumerate(frames):
        text += "  Begin self-consistency loop: Re-initialization.\n  Self-consistency cycle converged.\n"
        text += "  |   Analytical stress tensor - Symmetrized   |\n  |   x  y  z |\n"
        text += rows(atoms.get_stress(voigt=False), "  |  {axis} ", " |") + "  |  |\n"
        text += f"  | Total energy corrected        :  {atoms.get_potential_energy():.10E} eV\n"
        text += "  Total atomic forces (unitary forces cleaned) [eV/Ang]:\n" + rows(atoms.get_forces(), "  |    {n} ")
        text += f"\n  | Time step number          :  {n}\n  | Simulation time           :  {0.0005 * n:.6E} ps\n"
        text += "  Atomic structure (and velocities) as used in the preceding time step:\n    x [A]  y [A]\n"
        text += rows(atoms.positions, "   atom ", " {symbol}\n     velocity 1.0 2.0 3.0") + "-----\n"
    return text + "          Have a nice day.\n"


def espresso(frames):
    first = frames[0]
    text = f"""     Program PWSCF v.7.2 starts
     number of atoms/cell      =            3
     number of atomic types    =            2
     number of electrons       =         {8 - first.info["total_charge"]}.00
     celldm(1)=  {1 / units.Bohr:.10f}  celldm(2)=   0.000000
     crystal axes: (cart. coord. in units of alat)
{rows(first.cell, "               a({n}) = ( ", " )")}
     atomic species   valence    mass     pseudopotential
        O              6.00    15.99900     O ( 1.00)
        H              1.00     1.00800     H ( 1.00)

     site n.     atom                  positions (alat units)
{rows(first.positions, "         {n}           {symbol}   tau(   {n}) = ( ", " )")}
"""
    for n, atoms in enumerate(frames):
        if n:
            text += "ATOMIC_POSITIONS (angstrom)\n" + rows(atoms.positions, "{symbol} ") + "\n"
        text += "     Self-consistent Calculation\n"
        text += f"!    total energy   =  {atoms.get_potential_energy() / units.Ry:.9f} Ry\n"
        text += "     Forces acting on atoms (cartesian axes, Ry/au):\n\n"
        text += rows(2 * atoms.get_forces() / FORCE, "     atom    {n} type  1   force = ")
        text += "\n          total   stress  (Ry/bohr**3)      (kbar)     P=  0.0\n"
        text += rows(-atoms.get_stress(voigt=False) * units.Bohr**3 / units.Ry, end=" 0 0 0", form="14.11f")
        text += "     Time step             =    20.00 a.u.,  0.5000 femto-seconds\n" if not n else ""
    return text + "   JOB DONE.\n"


def cp2k_trajectory(frames, forces=False):
    text = ""
    for n, atoms in enumerate(frames):
        text += f"   3\n i = {n:8}, time = {0.5 * n:12.3f}, E = {atoms.get_potential_energy() / units.Hartree:20.10f}\n"
        text += rows(atoms.get_forces() / FORCE if forces else atoms.positions, "  {symbol} ", form="18.10f")
    return text


def cp2k_log(frames):
    first, text = frames[0], " CP2K| version string:  CP2K version 2025.2\n GLOBAL| Project name      water\n"
    for name, vector in zip("abc", first.cell, strict=True):
        text += rows(vector, f" CELL| Vector {name} [angstrom]: ", f" |{name}| = {np.linalg.norm(vector):.6f}", "9.3f")
    text += "".join(f" CELL| Angle (b,c), alpha [degree]:  {angle:.6f}\n" for angle in first.cell.angles())
    text += f" DFT| Charge       {first.info['total_charge']}\n MODULE QUICKSTEP: ATOMIC COORDINATES IN ANGSTROM\n\n"
    text += (
        "   Atom Kind Element  X  Y  Z\n" + rows(first.positions, "      {n}    1 {symbol}  {z} ", " 1.0 0.0") + "\n"
    )
    for atoms in frames:
        text += (
            f" ENERGY| Total FORCE_EVAL ( QS ) energy [hartree]  {atoms.get_potential_energy() / units.Hartree:.14f}\n"
        )
        text += " FORCES| Atomic forces [hartree/bohr]\n FORCES|   Atom  x  y  z  |f|\n"
        text += rows(atoms.get_forces() / FORCE, " FORCES|      {n} ", " 1.0") + " FORCES| Sum 0 0 0\n"
        text += " STRESS| Analytical stress tensor [bar]\n STRESS|    x    y    z\n"
        text += rows(-atoms.get_stress(voigt=False) / units.bar, " STRESS|      {axis} ") + " STRESS| 1/3 Trace 1.0\n"
    return text + "  **** PROGRAM ENDED AT\n"


def ipi(frames, unit="atomic_unit"):
    text, length = "", units.Bohr if unit == "atomic_unit" else 1.0
    for n, atoms in enumerate(frames):
        cell = " ".join(f"{x:.7f}" for x in [*atoms.cell.lengths() / units.Bohr, *atoms.cell.angles()])
        text += f"3\n# CELL(abcABC): {cell}  Step: {2 * n}  Bead: 0 x_centroid{{{unit}}}  cell{{atomic_unit}}\n"
        text += rows(atoms.positions / length, "   {symbol} ")
    return text


def lammps(frames):
    """In real units, with scaled positions and the atoms in reverse."""
    text = "ITEM: UNITS\nreal\n"
    for n, atoms in enumerate(frames):
        (a, _, _), (xy, b, _), (xz, yz, c) = atoms.cell
        text += f"ITEM: TIME\n{0.5 * n}\nITEM: TIMESTEP\n{2 * n}\nITEM: NUMBER OF ATOMS\n3\n"
        text += "ITEM: BOX BOUNDS xy xz yz pp pp pp\n" + rows([[0, a + xy + xz, xy], [yz, b, xz], [0, c, yz]])
        table = np.c_[atoms.get_scaled_positions(wrap=False), atoms.get_forces() / (units.kcal / units.mol)]
        lines = [f"{k + 1} {1 + (k > 0)} {rows(row)}" for k, row in enumerate(table)]
        text += "ITEM: ATOMS id type xs ys zs fx fy fz\n" + "".join(reversed(lines))
    return text


def mlip(frames, title="PlusStress:", sign=1):
    text = ""
    for atoms in frames:
        text += f"BEGIN_CFG\n Size\n 3\n Supercell\n{rows(atoms.cell)}"
        text += " AtomData: id type cartes_x cartes_y cartes_z fx fy fz\n"
        text += "".join(f"{k} {int(k > 0)} {rows(x)}" for k, x in enumerate(np.c_[atoms.positions, atoms.get_forces()]))
        text += f" Energy\n {atoms.get_potential_energy():.8f}\n {title} xx yy zz yz xz xy\n"
        text += rows(-sign * atoms.get_stress() * atoms.get_volume()) + "END_CFG\n"
    return text


def fitsnap(frames):
    data = [
        {
            "AtomTypes": list(atoms.symbols),
            "Lattice": atoms.cell.tolist(),
            "Positions": atoms.positions.tolist(),
            "Energy": atoms.get_potential_energy(),
            "Forces": atoms.get_forces().tolist(),
            "Stress": (-atoms.get_stress(voigt=False) / units.bar).tolist(),
        }
        for atoms in frames
    ]
    return "# A comment\n" + json.dumps({"Dataset": {"StressStyle": "bar", "Data": data}}, indent=1) + "\n"


def magres(frames):
    """Of the first frame. Its Born charges stand in for shieldings, of which the last atom has none."""
    atoms = frames[0]
    text = "#$magres-abinitio-v1.0\n[atoms]\n" + rows(atoms.cell.array.ravel(), "lattice ")
    text += rows(atoms.positions, "atom {symbol} {symbol} {n} ") + "[/atoms]\n[magres]\nunits ms ppm\n"
    return text + rows(atoms.arrays["born_effective_charges"][:2], "ms {symbol} {n} ") + "[/magres]\n"
