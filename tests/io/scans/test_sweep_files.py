"""S-parameters in tables and in MATLAB's files."""

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from references.networks import FREQUENCIES, matrices, read, save_parts

from napari_microwave import InputError

WHOLE = matrices(4)
FORMS = {
    "ri": lambda s: (s.real, s.imag),
    "db": lambda s: (20 * np.log10(abs(s)), np.angle(s, deg=True)),
    "rad": lambda s: (abs(s), np.angle(s)),
}


def tabled(headings, columns):
    return "\n".join([headings, *(",".join(map(str, row)) for row in np.transpose(columns))])


@pytest.mark.parametrize(
    ("headings", "hertz", "form"),
    [
        ("Frequency,S21_Real,S21_Imaginary", 1e9, "ri"),
        ("f (MHz),Re(S21),Im(S21)", 1e3, "ri"),
        ("freq[Hz],re:Trc1_S21,im:Trc1_S21", 1e9, "ri"),
        ("frequency_ghz,real,imag", 1, "ri"),
        ("Freq(Hz),S21(DB),S21(DEG)", 1e9, "db"),
        ("Freq [GHz],S21 magnitude (dB),S21 phase (°)", 1, "db"),
        ("frequency,magnitude,phase_rad", 1e9, "rad"),
    ],
)
@pytest.mark.parametrize(
    "saved",
    [
        lambda t: f"!CSV A.01.01\nBEGIN CH1_DATA\n{t}\nEND\n",
        lambda t: "\ufeffMärz\n\n" + t.replace(",", ";").replace(".", ",").replace("\n", "\n;;\n"),
    ],
)
def test_a_table_for_each_pair(tmp_path, headings, hertz, form, saved):
    def write(part):
        return saved(tabled(headings, [FREQUENCIES * hertz, *FORMS[form](part[:, 1, 0])]))

    (tmp_path / "antennas.csv").write_text("port,x,y,z\n")
    found, scan = read(save_parts(tmp_path, WHOLE, "tx{}_rx{}.csv", write=write), 4)
    assert_allclose(found, np.tril(WHOLE, -1))
    assert_array_equal(scan.frequencies_ghz, FREQUENCIES)
    assert scan.notes == ()


def test_one_table_for_all_pairs(tmp_path):
    pairs, path = list(np.ndindex(4, 4)), tmp_path / "scan.csv"
    wide = "".join(f",S{r + 1}{t + 1} re,S{r + 1}{t + 1} im" for r, t in pairs)
    parts = [part for r, t in pairs for part in FORMS["ri"](WHOLE[:, r, t])]
    path.write_text(tabled(f"f_ghz{wide}", [FREQUENCIES, *parts]))
    assert_array_equal(read(path, 4)[0], WHOLE)
    f, r, t = np.indices(WHOLE.shape).reshape(3, -1)
    columns = [t + 1, r + 1, FREQUENCIES[f], *FORMS["ri"](WHOLE.ravel())]
    path.write_text(tabled("tx,rx,f_ghz,re,im", columns))
    assert_array_equal(read(path, 4)[0], WHOLE)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("Freq,S21 (dB)\n1e9,-30\n2e9,-31", "only half of S21"),
        ("Freq,re,im\n1e9,0.1,0.2\n2e9,0.1,#N/A", "line 3 has the S2,1 imaginary '#N/A'"),
    ],
)
def test_a_table_at_fault_is_named(tmp_path, table, message):
    (tmp_path / "tx1_rx2.csv").write_text(table)
    with pytest.raises(InputError, match=f"tx1_rx2.csv: .*{message}"):
        read(tmp_path, 4)


@pytest.mark.parametrize("ports", [3, 4])
@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize(
    ("matrix", "frequency", "scale"), [("S", "freq", 1e9), ("Sparams", "f_MHz", 1e3), ("s", "f", 1)]
)
def test_matlab(tmp_path, ports, axis, matrix, frequency, scale):
    values = matrices(ports) + matrices(ports).transpose(0, 2, 1) + matrices(ports, 1) / 100
    variables = {matrix: np.moveaxis(values, 0, axis), frequency: FREQUENCIES * scale}
    scipy.io.savemat(tmp_path / "scan.mat", variables)
    found, scan = read(tmp_path / "scan.mat", ports)
    assert_array_equal(found, values)
    assert_array_equal(scan.frequencies_ghz, FREQUENCIES)
    assert ["taken to be in GHz" in note for note in scan.notes] == [True] * (scale == 1)


def test_matlab_7_3(tmp_path):
    stored = np.ascontiguousarray(np.moveaxis(WHOLE, 0, 2).T)
    with h5py.File(path := tmp_path / "scan.mat", "w", userblock_size=512) as file:
        file.update(S=stored.view([("real", float), ("imag", float)]), freq=[1e9 * FREQUENCIES])
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    assert_array_equal(read(path, 4)[0], WHOLE)


@pytest.mark.parametrize(("values", "message"), [(abs(WHOLE), "is real"), (WHOLE[:2], "the shape")])
def test_matlab_at_fault(tmp_path, values, message):
    scipy.io.savemat(tmp_path / "scan.mat", {"S": values, "freq": FREQUENCIES})
    with pytest.raises(InputError, match=f"scan.mat: `S` .*{message}"):
        read(tmp_path / "scan.mat", 4)


def anritsu(part, names=("S11", "S12", "S21", "S22"), form="db"):
    words = {"db": ("LOGMAG{0}", "PHASE{0}.DEG"), "ri": ("REAL{0}", "IMAG{0}")}[form]
    numbers = range(2, 2 + len(names))
    headings = ",".join(",".join(["FREQ{0}.GHZ", *words]).format(n) for n in numbers)
    traces = [
        part[:, int(n[1]) - 1, int(n[2]) - 1] if n[0] == "S" else part[:, 0, 0] for n in names
    ]
    columns = [column for s in traces for column in (FREQUENCIES, *FORMS[form](s))]
    title = f"MS46122B\n!TRACE:,TRACE.{',TRACE.'.join(map(str, numbers))}\n"
    title += f"!PARAMETER:,{','.join(names)}\n"
    return title + tabled(f"PNT,{headings}", [[1, 2, 3], *columns])


def channel(name, values, rows=slice(None)):
    columns = [1e9 * FREQUENCIES[rows], *FORMS["ri"](values[rows])]
    return f"BEGIN CH_DATA\n{tabled(f'Freq(Hz),{name}(REAL),{name}(IMAG)', columns)}\nEND\n\n"


def citi(part, names=((1, 1), (2, 1), (1, 2), (2, 2)), form="ri", segment=True):
    lines = ["CITIFILE A.01.00", "NAME CH1_DATA", "VAR Freq MAG 3"]
    lines += [f"DATA S[{r},{t}] {'RI' if form == 'ri' else 'DBANGLE'}" for r, t in names]
    if segment:
        lines += ["SEG_LIST_BEGIN", "SEG 1000000000 2000000000 3", "SEG_LIST_END"]
    else:
        lines += ["VAR_LIST_BEGIN", "1e9", "1.5e9", "2e9", "VAR_LIST_END"]
    for r, t in names:
        lines += [tabled("BEGIN", FORMS[form](part[:, r - 1, t - 1])), "END"]
    return "\n".join(lines) + "\n"


def mdif(part):
    parts = [c for r, t in ((0, 0), (1, 0), (0, 1), (1, 1)) for c in FORMS["ri"](part[:, r, t])]
    headings = "BEGIN ACDATA\n# GHz S RI R 50\n%F n11x n11y n21x n21y n12x n12y n22x n22y"
    return tabled(headings, [FREQUENCIES, *parts]).replace(",", " ") + "\nEND\n"


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("csv", anritsu),
        ("csv", lambda s: anritsu(s, ("S22", "USR1", "S21"), "ri")),
        ("csv", lambda s: anritsu(s, ("S21",))),
        ("csv", lambda s: channel("S11", s[:, 0, 0]) + channel("S21", s[:, 1, 0])),
        ("csv", lambda s: channel("S11", s[:, 0, 0], slice(2)) + channel("S21", s[:, 1, 0])),
        ("csv", lambda s: "".join(channel("S21", s[:, 1, 0], r) for r in ([0], [1, 2]))),
        ("cti", citi),
        ("cti", lambda s: citi(s, [(2, 1)], "db", segment=False).replace("\n", " \r\n")),
        ("cti", lambda s: citi(s, [(1, 1)]) + citi(s, [(2, 1)])),
        ("mdf", mdif),
    ],
)
def test_what_analysers_save(tmp_path, suffix, write):
    found, scan = read(save_parts(tmp_path, WHOLE, "tx{}_rx{}." + suffix, write=write), 4)
    assert_allclose(np.tril(found, -1), np.tril(WHOLE, -1))
    assert_allclose(found[found != 0], WHOLE[found != 0])
    assert_array_equal(scan.frequencies_ghz, FREQUENCIES)


@pytest.mark.parametrize(
    ("suffix", "write", "message"),
    [
        ("csv", lambda s: anritsu(s, ("S11",)), "only a reflection, such as S11"),
        ("csv", lambda s: "# Trace: S22\n" + channel("", s[:, 1, 1]), "only a reflection"),
        ("cti", lambda s: citi(s, [(1, 1)]), "only a reflection"),
        ("csv", lambda s: anritsu(s).replace("PARAMETER", "NOTE"), "names each trace"),
        ("cti", lambda s: citi(s)[:-30], "does not hold the values"),
        ("cti", lambda s: citi(s).replace("Freq", "Power"), "one over frequency"),
        ("mdf", lambda s: 2 * mdif(s), "one over frequency"),
    ],
)
def test_no_other_trace_passes_for_a_transmission(tmp_path, suffix, write, message):
    with pytest.raises(InputError, match=message):
        read(save_parts(tmp_path, WHOLE, "tx{}_rx{}." + suffix, write=write), 4)
