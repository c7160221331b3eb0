import csv
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_microwave.errors import InputError
from napari_microwave.io.phantoms.loading import phantom_from_array
from napari_microwave.io.phantoms.tissue_tables import read_label_table, read_weights_table
from napari_microwave.phantoms.tissues import Tissue
from napari_microwave.phantoms.voxels import VoxelGrid

NAMES = {0: Tissue.BACKGROUND, 1.1: Tissue.GLAND_HIGH, -7: Tissue.FAT_MEDIAN}
VALUES = {0: (5, 0), 1.1: (45.5, 6.25), -7: (4, 0.2)}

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
    ("toml", '[[tissue]]\nlabel = 3\nname = "skin"', {3: Tissue.SKIN}),
]


def saved(folder, text, suffix="csv", encoding="utf-8"):
    path = Path(folder) / f"table.{suffix}"
    path.write_text(text, encoding, newline="\r\n")
    return path


@pytest.mark.parametrize(("suffix", "text", "expected"), TABLES)
def test_label_tables(tmp_path, suffix, text, expected):
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        assert read_label_table(saved(tmp_path, text, suffix, encoding)) == expected


def test_a_table_gives_a_volume_its_meaning(tmp_path):
    volume = np.resize(np.array([0, 1.1, -7], np.float32), (2, 2, 3))
    grid = VoxelGrid.from_spacing(volume.shape, 1.0)
    named = phantom_from_array(volume, grid, "a", str(saved(tmp_path, TABLES[0][1])))
    assert named.tissues[1, 1].tolist() == list(NAMES.values())
    valued = phantom_from_array(volume, grid, "a", str(saved(tmp_path, TABLES[4][1])))
    assert valued.permittivity[1, 1].tolist() == [5, 45.5, 4]
    with pytest.raises(InputError, match="table lacks -14, 2.2"):
        phantom_from_array(2 * volume, grid, "a", str(tmp_path / "table.csv"))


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
        ("csv", "label,eps,sigma (mS/m)\n1,4,200", "not in S/m"),
        ("csv", "label,eps low,eps high,sigma\n1,4,5,0", "twice"),
        ("csv", "label,tissue\n#N/A,fat\n2,skin", "line 2 has the label '#N/A'"),
        ("toml", "1 = fat", "not valid TOML"),
        ("xlsx", "", "as CSV"),
    ],
)
def test_bad_tables(tmp_path, suffix, text, cause):
    with pytest.raises(InputError, match=f"table.{suffix}: .*{cause}"):
        read_label_table(saved(tmp_path, text, suffix))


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
        assert read_label_table(path) == table
