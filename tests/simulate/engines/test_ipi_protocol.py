"""The driver against i-PI's own end of a socket, in each form that it can send."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ase import units
from conftest import unavailable
from helpers import assert_same, crystal, dressed, model_of, molecule, small_model

from torchace import ACECalculator
from torchace.simulate.engines import ipi_protocol
from torchace.simulate.engines.ipi import Driver


class Request(dict):
    def __init__(self, positions, cell):
        h = cell.T / units.Bohr
        super().__init__(id=0, pars=" ", offset=0.0, pos=positions.ravel() / units.Bohr, cell=(h, np.linalg.inv(h)))
        self["active"], self._event_done = np.arange(positions.size), threading.Event()


def exchanged(driver, requests, kind="Driver", form="consolidated"):
    """Return the requests with their results, after two rounds."""
    try:
        from ipi.interfaces import sockets
    except ImportError:
        unavailable("needs i-PI")
    ours, theirs = socket.socketpair()

    def serve():
        with ours:
            list(driver.serve(ours))

    with ThreadPoolExecutor(1) as pool, theirs, getattr(sockets, kind)(theirs) as server:
        served = pool.submit(serve)
        server.batch_size = 3 if form == "batch" else 1
        try:
            for _ in range(2):
                if form == "batch":
                    server.dispatch_send_batch(requests) and server.dispatch_recv_batch(requests)
                for request in requests if form == "consolidated" else ():
                    server.dispatch_send(request) and server.dispatch_recv(request)
                for request in requests if form == "stepwise" else ():
                    server.dispatch(request)
        except OSError:  # The driver has failed, and says why below.
            pass
        finally:
            socket.socket.shutdown(server, socket.SHUT_RDWR)
            getattr(server, "_free_shm", int)()
        served.result()
    return requests


@pytest.mark.parametrize("form", ["stepwise", "consolidated", "batch"])
@pytest.mark.parametrize("kind", ["Driver", "SHMDriver"])
def test_each_structure_gets_its_own_results(kind, form, monkeypatch):
    monkeypatch.setattr(ipi_protocol.resource_tracker, "unregister", lambda *_: None)  # Both ends share one tracker.
    model, beads = small_model(), [crystal(1), crystal(2)]
    requests = [Request(atoms.positions, atoms.cell.array) for atoms in beads]
    exchanged(Driver(crystal(), ACECalculator(model)), requests, kind, form)
    for atoms, request in zip(beads, requests, strict=True):
        expected, (energy, forces, virial, extras) = model.predict(atoms), request["result"]
        assert_same(energy * units.Hartree, expected["energy"])
        assert_same(forces * units.Hartree / units.Bohr, expected["forces"].ravel())
        assert_same(virial * units.Hartree, -atoms.cell.volume * expected["stress"])
        assert_same(np.array(extras["dipole"]) * units.Bohr, expected["dipole"])


def test_a_free_molecule_may_not_be_wrapped():
    driver, positions, cell = Driver(molecule(), ACECalculator(small_model())), molecule().positions + 4, 10 * np.eye(3)
    assert "result" in exchanged(driver, [Request(positions, cell)])[0]
    with pytest.raises(ValueError, match="wrapped"):
        exchanged(driver, [Request((positions + 5) % 10 - 5, cell)])


def test_other_atoms_and_a_turned_cell_are_named():
    atoms, model = crystal(), model_of("spin-orbit")
    driver = Driver(dressed(model, atoms), ACECalculator(model))
    with pytest.raises(ValueError, match="i-PI has 3 atoms"):
        exchanged(driver, [Request(atoms.positions[:3], atoms.cell.array)], form="batch")
    with pytest.raises(ValueError, match="turned the cell"):
        exchanged(driver, [Request(atoms.positions, np.tril(atoms.cell))])
    atoms.cell = np.diag([-5, -5, 5])
    driver = Driver(dressed(model, atoms), ACECalculator(model))
    with pytest.raises(ValueError, match="turned the cell"):
        exchanged(driver, [Request(atoms.positions, 5 * np.eye(3))])
