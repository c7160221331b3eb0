import csv
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_microwave import InputError, load_phantom
from napari_microwave.io.phantoms.tables import read_weights_table

NAMES = {0: 0, 1.1: 3, -7: 8}  # the native codes of the liquid, gland_high and fat_median
VALUES = {0: (5, 0), 1.1: (45.5, 6.25), -7: (4, 0.2)}
DEBYE = {1: (15, 24, 0.8, 13)}

TABLES = [
    ("csv", "label,tissue\n0,background\n1.1,gland_high\n-7,fat_median\n", NAMES),
    ("csv", "0\tImmersion\n1,1\tFibroglandular (high)\n-7\tFat", NAMES),
    ("csv", "Name,Tissue,ID\nOil,background,0\n# note\nA,gland high,1.1\nB,fat,-7", NAMES),
    ("toml", '[labels]\n0 = "background"\n1.1 = "gland_high"\n-7 = "fat"', NAMES),
    ("csv", "# label,sigma,eps\n0,0,5\n1.1,6.25,45.5\n-7,0.2,4", VALUES),
    ("csv", "0,5,0\n1.1,45.5,6.25\n-7,4,2e-1", VALUES),
    (
        "csv",
        "sep=;\nTissue values, 6 GHz;;;\n;;;\nLabel;Name;σ (S/m);εr\n"
        "0;Öl;0;5\n1,1;Drüse;6,25;45,5\n\n−7;Fett;0,2;4;\n",
        VALUES,
    ),
    ("toml", '0 = [5, 0]\n"1.1" = [45.5, 6.25]\n[-7]\npermittivity = 4\nsigma = 0.2', VALUES),
    ("csv", "label,Permittivity,Elec. Cond. (S/m)\n0,5,0\n1.1,45.5,6.25\n-7,4,0.2", VALUES),
    ("csv", "label,eps,conductivity_mS_per_m\n0,5,0\n1.1,45.5,6250\n-7,4,200", VALUES),
    ("txt", "label eps sigma mS/cm\n0  5 0\n1.1 45.5 62.5\n-7 4 2", VALUES),
    ("csv", "id;ε at 6 GHz;σ (6 GHz)\n;-;mS/m\n0;5;0\n1,1;45,5;6 250\n-7;4;0,2 S/m", VALUES),
    ("csv", "label,eps,sigma (effective)\n-,-,-\n0,5,0\n1.1,45.5,6.25\n-7,4,0.2", VALUES),
    ("csv", "label,name,red,alpha\n3,skin,255,1", {3: 1}),
    ("ctbl", "# Color table\n3 skin 177 122 101 255", {3: 1}),
    ("csv", "label,eps_inf,delta,sigma_s,tau_ps\n1,15,24,0.8,13", DEBYE),
    ("csv", "Label;ε∞;Δε;τ (ns);σs (mS/m)\n1;15;24;0,013;800", DEBYE),
    ("csv", "label,epsInf,eps_s,tau,sigma\n1,15,39,13e-12,0.8", DEBYE),
    ("toml", "1 = [15, 24, 0.8, 13]", DEBYE),
    ("toml", "[1]\neps_inf = 15\ndelta_eps = 24\nsigma_s = 0.8\ntau_s = 13e-12", DEBYE),
    (
        "csv",
        "label,ef,del1,tau1 (ps),alf1,del2,tau2 (ns),alf2,sig\n1,4,32,7.2,0.1,1100,32.5,0.2,0.01",
        {1: (4, 32, 0.01, 7.2, 0.1, 1100, 32500, 0.2)},
    ),
    ("toml", '[[tissue]]\nlabel = 3\nname = "skin"', {3: 1}),
]


def saved(folder, text, suffix="csv", encoding="utf-8"):
    path = Path(folder) / f"table.{suffix}"
    path.write_text(text, encoding, newline="\r\n")
    return path


def at(numbers, ghz):
    """ε and σ of (ε, σ), or of (ε∞, Δε, σs, τ in ps) with any α and further poles."""
    if len(numbers) == 2:
        return numbers
    jw = 2e9j * np.pi * ghz
    poles = np.reshape([numbers[1], *numbers[3:], *[0] * (len(numbers) == 4)], (-1, 3))
    value = numbers[0] + sum(step / (1 + (jw * ps * 1e-12) ** (1 - a)) for step, ps, a in poles)
    return value.real, numbers[2] - jw.imag * 8.8541878128e-12 * value.imag


def assert_means(labels, expected):
    volume = np.resize(np.array(list(expected), np.float32), (2, 2, len(expected) + 1))
    phantom = load_phantom(volume, labels=labels, voxel_mm=2)
    if phantom.tissues is not None:
        assert phantom.tissues[0, 0, :-1].tolist() == list(expected.values())
        return
    for ghz in (0.5, 6):
        found = np.transpose(phantom.properties(background=1, frequency_ghz=ghz))[:-1, 0, 0]
        wanted = np.array([at(numbers, ghz) for numbers in expected.values()])
        assert found == pytest.approx(wanted)


@pytest.mark.parametrize(("suffix", "text", "expected"), TABLES)
def test_label_tables(tmp_path, suffix, text, expected):
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        assert_means(saved(tmp_path, text, suffix, encoding), expected)


@pytest.mark.parametrize(
    "encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_a_unit_survives_every_encoding(tmp_path, encoding):
    text = "At 25 °C\nlabel,eps,sigma µS/cm\n1,4,2000"
    assert_means(saved(tmp_path, text, encoding=encoding), {1: (4, 0.2)})


def test_a_dict_is_a_table():
    assert_means({0: "liquid", 1.1: "gland_high", -7: "Fat"}, NAMES)
    assert_means(VALUES, VALUES)
    assert_means({1: np.array(DEBYE[1])}, DEBYE)
    assert_means({1: {"eps": 4, "sigma_mS_per_m": 200}}, {1: (4, 0.2)})
    with pytest.raises(InputError, match="table lacks -14, 2.2"):
        load_phantom(np.resize([0, 2.2, -14], (2, 2, 3)), labels=VALUES, voxel_mm=1)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("label,tissue\n1,skin", ""),
        ("label,tissue\n1,skin\n2,fat", "no label 0"),
        ("label,tissue\n0,air\n1,skin", "named air"),
        ("label,eps,sigma\n1,35.145,3.974", "no label 0"),
        ("label,name,eps,sigma\n0,background\n1,skin,35.145,3.974", ""),
    ],
)
def test_the_background_needs_no_values(tmp_path, text, note):
    phantom = load_phantom(np.resize([0, 1], (2, 2, 2)), labels=saved(tmp_path, text), voxel_mm=1)
    values = phantom.properties(background=9, background_conductivity=0.5, frequency_ghz=6)
    assert np.ravel([v[0, 0] for v in values]) == pytest.approx([9, 35.145, 0.5, 3.974], abs=1e-3)
    assert len(phantom.notes) == bool(note) and note in "".join(phantom.notes)


def test_a_debye_table_gives_dispersive_tissue(tmp_path):
    text = "label,eps_inf,delta,sigma_s,tau_ps\n0,5,0,0,13\n1,15,24,0.8,15"
    phantom = load_phantom(np.resize([0, 1], (4, 4, 4)), labels=saved(tmp_path, text), voxel_mm=4)
    phantom.permittivity[0, 0, 3] = 20  # as if painted
    for part in (phantom.slice("x", 0), phantom.with_tumour((12, 12, 12), 2)):
        permittivity, conductivity = part.properties(background=1, frequency_ghz=1.5)
        assert permittivity.ravel()[:4] == pytest.approx([5, 38.530, 5, 20], abs=1e-3)
        assert conductivity.ravel()[:2] == pytest.approx([0, 1.0776], abs=1e-4)
        step = part.relaxation(frequency_ghz=1.5, band_ghz=(0.5, 2.5), tau_ps=15)
        assert step.ravel()[:4] == pytest.approx([0, 24, 0, 0])
    assert permittivity[3, 3, 3] == pytest.approx(at((6.749, 50.09, 0.794, 10.5, 0.051), 1.5)[0])


def test_weights_for_plain_fat_serve_its_classes(tmp_path):
    expected = {"fat_low": (3, 0.1), "fat_median": (5, 0), "fat_high": (5, 0)}
    text = "Maße\ntissue;permittivity;conductivity\nfat_low;3;0,1\nfat;5;0"
    assert read_weights_table(saved(tmp_path, text, encoding="cp1252")) == expected
    text = "fat_low = [3, 0.1]\n[fat]\npermittivity = 5\nconductivity = 0"
    assert read_weights_table(saved(tmp_path, text, "toml")) == expected


@pytest.mark.parametrize(
    ("suffix", "text", "cause"),
    [
        ("csv", "", "no rows"),
        ("csv", "label,tissue\n1,bone", "line 2 names the unknown tissue 'bone'"),
        ("csv", "label,tissue\n1,fat\n1,skin", "line 3 gives 1.0 a second"),
        ("csv", "label,eps,sigma\n1,4,5,0,2", "semicolons"),
        ("csv", "label,eps,sigma\n1,4,-1", "not negative"),
        ("csv", "label,eps,sigma\n1,nan,1", "not a number"),
        ("csv", "label,eps,sigma\n1,4", "line 2 has no conductivity"),
        ("csv", "label,eps,sigma (ohm m)\n1,4,200", "unit 'ohm m' is unknown"),
        ("csv", "label,eps',eps''\n1,4,2", "loss without its frequency"),
        ("csv", "label,eps_inf,sigma_s\n1,4,0", "line 2 has no step"),
        ("csv", "label,eps_inf,delta,sigma\n1,4,2,0", "line 2 has no tau"),
        ("csv", "label,eps_inf,delta,sigma,tau\n1,4,2,0,0.013", "τ = 0.013 ps"),
        ("csv", 'label,eps,sigma mS/m\n1,4.5,"1,600"', "line 2 has 1,600"),
        ("csv", "label,eps low,eps high,sigma\n1,4,5,0", "twice"),
        ("csv", "label,tissue\n#N/A,fat\n2,skin", "line 2 has the label '#N/A'"),
        ("toml", "1 = fat", "not TOML"),
        ("xlsx", "", "not an .xlsx workbook"),
        ("ods", "", "as .xlsx or CSV"),
    ],
)
def test_bad_tables(tmp_path, suffix, text, cause):
    with pytest.raises(InputError, match=f"table.{suffix}: .*{cause}"):
        load_phantom(np.ones((2, 2, 2)), labels=saved(tmp_path, text, suffix), voxel_mm=1)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    table=st.dictionaries(
        st.integers(-99, 999), st.tuples(st.floats(1, 80), st.floats(0, 20)), min_size=1, max_size=5
    ),
    order=st.permutations(range(3)),
    delimiter=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    title=st.sampled_from([[], ["Tissue table, v2"], ["Labels", "", ""]]),
)
def test_any_dialect_comes_back(table, order, delimiter, decimal, title):
    rows = [["Label", "Permittivity", "Conductivity [S/m]"]]
    rows += [[repr(n).replace(".", decimal) for n in (key, *row)] for key, row in table.items()]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        with path.open("w", newline="") as stream:
            writer = csv.writer(stream, delimiter=delimiter)
            writer.writerows([title, *([row[column] for column in order] for row in rows)])
        assert_means(path, table)
