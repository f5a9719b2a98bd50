"""Measured spectra as instruments and spreadsheets write them."""

import numpy as np
import pytest

from torchace.simulate.spectra.measured import read_measured


def read(folder, text, encoding="utf-8"):
    (folder / "measured.csv").write_bytes(text.encode(encoding))
    return read_measured(folder / "measured.csv")


@pytest.mark.parametrize(
    "text",
    [
        "k;y\n1.200,5;0,25\n800,0;-1,5",
        'k,y\n"1,200.5",0.25\n800,-1.5',
        'k,y\n"1200,5","0,25"\n800,"-1,5"',
        "k\ty\n1 200,5\t0,25\n800\t−1,5",
        "k;y;\n1\u202f200,5;0,25;\n800;-1,5;\n;;",
        "k;y\n1'200.5;0.25\n800;-1.5",
        "k y\n1,200.5 0.25\n800 -1.5",
        "y,Wavenumber\n0.25,１２００.５\n-1.5,800",
        "k y\n1200,5 0,250\n800 -1,500",
        "k y\n1.2005D+03 2.5e-1 # a peak\n800. -1.5",
        "2 runs at 532 nm\n2\n\nk,y\r\n1/cm,none\r\n1200.5, .25\r\n800,-1.5\r\nmeasured on Monday",
    ],
)
def test_every_row_is_read_in_any_countrys_numbers(tmp_path, text):
    for encoding in ("utf-8", "utf-16"):
        table = read(tmp_path, text, encoding)
        assert np.array(list(table.values())).tolist() == [[800, 1200.5], [-1.5, 0.25]]
        assert list(table)[1] == "y"


def test_other_columns_tell_whether_thousands_are_grouped(tmp_path):
    assert next(iter(read(tmp_path, "1.200;0,5\n800;1").values())).tolist() == [800, 1200]
    assert next(iter(read(tmp_path, "1.200;0.5\n800;1").values())).tolist() == [1.2, 800]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k;y\n1200;n/a\n1000;1\n800;2", "line 2"),
        ("k y\n1200 nan\n1000 1\n800 2", "line 2"),
        ("k;y\nn/a;3\n1000;1\n800;2", "line 2"),
        ("k;y\n1200;\n1000;1\n800;2", "line 2"),
        ("k;y\n1200;1\n1000;1\n800;oops", "line 4"),
        ("k;y\n1200;1\nagain\n800;2", "line 3"),
        ("k;y\n1,200;1\n800;2", "1,200 may have"),
        ("k;y\n1200,5;1\n800.5;2", "mixes"),
        ("x;y\nnm;-\n1200;1\n800;2", "must be the wavenumber"),
        ("Wavelength (nm) Absorbance\n1200 1\n800 2", "must be the wavenumber"),
    ],
)
def test_no_row_is_dropped_or_guessed(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
